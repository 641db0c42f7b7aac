"""filterpy's filters on our model and noise: the peers in speed, and the check on our results."""

import time
from abc import ABC, abstractmethod
from types import ModuleType
from typing import Any

import numpy as np

from bmsd.base.extras import missing_extra
from bmsd.cell.interface import Array, Drive
from bmsd.filters.kalman.base import KalmanFilter


def _filterpy() -> ModuleType:
    try:
        import filterpy.kalman
    except ImportError:
        raise missing_extra("dev", "the speed suite, which compares with filterpy,") from None
    module: ModuleType = filterpy.kalman
    return module


def bare_ekf_step_s() -> float:
    """The CPU time of filterpy's own share of a three-state step: the model here costs nothing."""
    ekf, jacobian = _filterpy().ExtendedKalmanFilter(3, 1), np.ones((1, 3))
    ekf.F, voltage_v, turns_s = np.diag([1.0, 0.9, 0.99]), np.array([3.7]), []
    for _ in range(20):
        began_s = time.process_time()
        for _ in range(500):
            ekf.predict()
            ekf.update(voltage_v, lambda _: jacobian, jacobian.dot)
        turns_s.append((time.process_time() - began_s) / 500)
    return float(np.median(turns_s))


class Peer(ABC):
    """Continues from where the first cell of one of our filters stands."""

    def __init__(self, ours: KalmanFilter, theirs: Any) -> None:
        self._model, self._noise = ours.model, ours.noise
        self.filter = theirs
        theirs.x, theirs.P = ours.state[0].copy(), ours.covariance[0].copy()

    def step(self, drive: Drive, voltage_v: Array) -> None:
        decay = self._model.transition(drive)
        self.filter.Q = np.diag(self._noise.process(decay, drive.dt_s)[0])
        self.filter.R[0, 0] = self._noise.voltage_variance[0] * self._noise.repeats(drive.dt_s)
        self._advance(drive, decay, voltage_v)
        self.filter.x[0] = min(max(self.filter.x[0], 0.0), 1.0)

    @abstractmethod
    def _advance(self, drive: Drive, decay: Array, voltage_v: Array) -> None: ...


class ExtendedPeer(Peer):
    def __init__(self, ours: KalmanFilter) -> None:
        super().__init__(ours, _filterpy().ExtendedKalmanFilter(len(ours.state_names), 1))
        self.filter.predict_x = self._propagate

    def _propagate(self, drive: Drive) -> None:
        self.filter.x = self._model.propagate(self.filter.x, drive)

    def _advance(self, drive: Drive, decay: Array, voltage_v: Array) -> None:
        self.filter.F = np.diag(decay)
        self.filter.predict(drive)
        # One call to the model, as ours makes, though filterpy asks for its results apart.
        expected_v, jacobian = self._model.linearise(self.filter.x, drive)
        self.filter.update(voltage_v, lambda _: jacobian[None], lambda _: expected_v)


class UnscentedPeer(Peer):
    def __init__(self, ours: KalmanFilter, alpha: float, beta: float, kappa: float) -> None:
        library, size = _filterpy(), len(ours.state_names)
        theirs = library.UnscentedKalmanFilter(
            size,
            1,
            dt=1.0,
            hx=lambda state, drive: ours.model.measure(state, drive)[None],
            fx=lambda state, _, drive: ours.model.propagate(state, drive),
            points=library.MerweScaledSigmaPoints(size, alpha, beta, kappa),
        )
        super().__init__(ours, theirs)

    def _advance(self, drive: Drive, decay: Array, voltage_v: Array) -> None:
        self.filter.predict(drive=drive)
        self.filter.update(voltage_v, drive=drive)

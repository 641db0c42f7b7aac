"""`sckf`: the cubature filter that carries a square root of the covariance."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from bmsd.cell.interface import Array, Drive, Model
from bmsd.filters.kalman.base import KalmanFilter, within_limits
from bmsd.filters.kalman.noise import Noise, diagonal_matrix
from bmsd.filters.kalman.settings import KalmanSettings
from bmsd.filters.kalman.sigma_point import Rule, covariance_root, sample_voltage
from bmsd.filters.saved import check_estimate


class SquareRootFilter(KalmanFilter):
    """The SCKF of Wadi, Abdel-Hafez, Hashim and Hussein, "An Invariant Method for Electric Vehicle
    Battery State-of-Charge Estimation Under Dynamic Drive Cycles" (2023).

    Their Algorithm 2 factors P anew on every step, which is the plain cubature filter. Here the
    triangular S of P = S·Sᵀ is carried by QR decompositions, so rounding cannot make P negative.
    """

    CARRIED = ("state", "root", "predicted_v", "is_lost")

    @property
    def covariance(self) -> Array:
        return self._root @ self._root.mT

    def place(self, state: Array, covariance: Array) -> None:
        self._state = within_limits(state.copy())
        self._root = covariance_root(covariance)

    def _check_saved(self, arrays: Mapping[str, Array]) -> None:
        check_estimate(arrays["state"], arrays["root"] @ arrays["root"].mT)

    def _predict(self, drive: Drive) -> None:
        decay = self.model.transition(drive)
        self._state = self.model.propagate(self._state, drive)
        noise_root = diagonal_matrix(np.sqrt(self.noise.process(decay, drive.dt_s)))
        self._root = _triangle(np.concatenate([decay[:, None] * self._root, noise_root], -1))

    def _correct(self, drive: Drive, voltage_v: Array) -> None:
        batch, size = self._state.shape
        rule = Rule.cubature(size)
        expected_v, slopes_v, bend = sample_voltage(
            self.model, drive, self._state, self._root, rule
        )
        noise = self.noise.voltage_variance * self.noise.repeats(drive.dt_s)
        # A root of the joint covariance of voltage and state. As a triangle, its first column
        # holds the innovation's σ and the gain times that σ, and the rest is the new S.
        joint = np.zeros((batch, size + 1, size + 1))
        joint[:, 0, 0] = np.sqrt(noise + bend)
        joint[:, 0, 1:] = slopes_v
        joint[:, 1:, 1:] = self._root
        joint = _triangle(joint)
        self._shift(joint[:, 1:, 0] * ((voltage_v - expected_v) / joint[:, 0, 0])[:, None])
        self._root = np.ascontiguousarray(joint[:, 1:, 1:])
        self._predicted_v = expected_v


def _triangle(wide: Array) -> Array:
    """The lower triangle L with L·Lᵀ = wide·wideᵀ."""
    # The mode "r" spends as long on making a mask as on the decomposition.
    size, packed = wide.shape[-2], np.linalg.qr(wide.mT, mode="raw")[0]
    lower: Array = packed[..., :size] * _lower_mask(size)
    return lower


@cache
def _lower_mask(size: int) -> Array:
    return np.tri(size)


class SckfSettings(KalmanSettings):
    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        return SquareRootFilter(model, capacity_ah, noise)

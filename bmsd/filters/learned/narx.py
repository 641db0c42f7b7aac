"""`narx`: a small recurrent network that takes current and voltage and feeds its SOC back.

From Ogundana, Terala, Amarasinghe, Xiang and Foo, "Electric Vehicle Battery State of Charge
Estimation With an Ensemble Algorithm Using CDKF and NARX" (2024). Departures: the network gives
the change of SOC and not the SOC, which five units cannot pass through to a millionth; and a
voltage limit resets it only after a minute of small currents, since a pulse reaches it early.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.parameters import Cell
from bmsd.filters.interface import FilterSettings
from bmsd.filters.kalman.sigma_point import CdkfSettings
from bmsd.filters.learned.handover import Handover
from bmsd.filters.learned.network import NetworkFile, networks_for
from bmsd.filters.learned.recurrence import Recurrence
from bmsd.filters.saved import pack, unpack
from bmsd.settings import LocalPath

_REACH_SIGMAS = 2.0
_SIDES = _REACH_SIGMAS * np.array([[0.0], [-1.0], [1.0]])


class Narx:
    """A network has no covariance: its validation error is published in place of one.

    It needs hours to leave a wrong start, so as in the paper `cdkf` runs in its place until that
    has converged, and again after a gap. The validation error says nothing of the doubt that is
    left by then. So two more copies run from 2σ to either side, and half their distance is added
    for as long as the network keeps them apart.
    """

    state_names = ("soc",)

    def __init__(self, cell: Cell, networks: NetworkFile, batch: int) -> None:
        self._loop = Recurrence(cell, networks, (len(_SIDES), batch))
        self._cdkf = CdkfSettings().create(cell, batch)
        # After the handover, the model only supplies the predicted voltage.
        self._model = self._cdkf.model
        self.predicted_voltage_v: Array = np.zeros(batch)
        self._wait_for_cdkf()

    @property
    def state(self) -> Array:
        return self._loop.soc[0, :, None]

    @property
    def covariance(self) -> Array:
        return (self._doubt() ** 2 + self._loop.network.validation_rms**2)[:, None, None]

    def start(self, drive: Drive, voltage_v: Array, soc_guess: float | None) -> None:
        self._cdkf.start(drive, voltage_v, soc_guess)
        self._loop.start(drive, voltage_v)
        self.predicted_voltage_v = self._cdkf.predicted_voltage_v
        self._wait_for_cdkf()

    def step(self, drive: Drive, voltage_v: Array) -> None:
        self._model_state = self._model.propagate(self._modelled(), drive)
        self.predicted_voltage_v = self._model.measure(self._model_state, drive)
        self._loop.step(drive, voltage_v)
        if not self._handover.done.all():
            self._cdkf.step(drive, voltage_v)
            self._follow_cdkf()
            self._handover.watch(drive.dt_s, self._cdkf_sigma())

    def skip(self, duration_s: float) -> None:
        self._cdkf.place(self._modelled(), self._cdkf.covariance)
        self._cdkf.set_soc(self._loop.soc[0], float(self._doubt().max()))
        self._cdkf.skip(duration_s)
        self._wait_for_cdkf()

    def set_soc(self, soc: Array, sigma: float) -> None:
        self._loop.soc = _spread(soc, sigma)
        self._handover.done = np.ones_like(self._handover.done)

    def extras(self) -> Mapping[str, Array]:
        return {}

    def save(self) -> dict[str, Any]:
        return pack(self.state_names, self._carried()) | {"cdkf": self._cdkf.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        arrays = unpack(saved, self.state_names, self._carried())
        self._cdkf.restore(saved["cdkf"])
        self._loop.resume(arrays)
        self._handover.resume(arrays)
        self._model_state, self.predicted_voltage_v = arrays["model_state"], arrays["predicted_v"]

    def _carried(self) -> dict[str, Array]:
        own = {"model_state": self._model_state, "predicted_v": self.predicted_voltage_v}
        return own | self._loop.carried() | self._handover.carried()

    def _modelled(self) -> Array:
        """The model's state, with the network's SOC."""
        return np.column_stack([self._loop.soc[0], self._model_state[:, 1:]])

    def _cdkf_sigma(self) -> Array:
        return np.sqrt(self._cdkf.covariance[:, 0, 0])

    def _wait_for_cdkf(self) -> None:
        self._handover = Handover(self._cdkf_sigma())
        self._model_state = self._cdkf.state
        self._follow_cdkf()

    def _follow_cdkf(self) -> None:
        found = _spread(self._cdkf.state[:, 0], self._cdkf_sigma())
        self._loop.soc = np.where(self._handover.done, self._loop.soc, found)

    def _doubt(self) -> Array:
        soc = self._loop.soc
        return np.asarray(np.abs(soc - soc[0]).max(axis=0) / _REACH_SIGMAS)


def _spread(soc: Array, sigma: Array | float) -> Array:
    return np.asarray(np.clip(soc + _SIDES * sigma, 0, 1))


class NarxSettings(FilterSettings):
    network: LocalPath | None = None
    """A file from `bmsd train`. The two built-in cells have their own."""

    def create(self, cell: Cell, batch: int = 1) -> Narx:
        return Narx(cell, networks_for(cell, self.network), batch)

"""`narx`: a small recurrent network that takes current and voltage and feeds its SOC back.

From Ogundana, Terala, Amarasinghe, Xiang and Foo, "Electric Vehicle Battery State of Charge
Estimation With an Ensemble Algorithm Using CDKF and NARX" (2024). Departures: the network gives
the change of SOC and not the SOC, which five units cannot pass through to a millionth; and a
voltage limit resets it only under a small current, since a pulse reaches the limit early.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell
from bmsd.filters.extended import EkfSettings
from bmsd.filters.interface import GUESS_SIGMA, UNSEEN_SOC_PER_S, FilterSettings
from bmsd.filters.network import NetworkFile, networks_for
from bmsd.filters.recurrence import Recurrence
from bmsd.filters.saved import pack, unpack
from bmsd.settings import LocalPath

_REACH_SIGMAS = 2.0
_SIDES = _REACH_SIGMAS * np.array([[0.0], [-1.0], [1.0]])


class Narx:
    """A network has no covariance: its validation error is published in place of one.

    That error says nothing of a wrong start. So two more copies run from 2σ to either side of
    the start, and half their distance is added for as long as the network keeps them apart.
    """

    state_names = ("soc",)

    def __init__(self, cell: Cell, networks: NetworkFile, batch: int) -> None:
        self._loop = Recurrence(cell, networks, (len(_SIDES), batch))
        # The model only supplies the predicted voltage. It has no say in the SOC.
        self._model = EscModel(cell)
        self._model_state = self._model.rest_state(np.zeros(batch))
        self.predicted_voltage_v: Array = np.zeros(batch)

    @property
    def state(self) -> Array:
        return self._loop.soc[0, :, None]

    @property
    def covariance(self) -> Array:
        return (self._doubt() ** 2 + self._loop.network.validation_rms**2)[:, None, None]

    def start(self, drive: Drive, voltage_v: Array, soc_guess: float | None) -> None:
        if soc_guess is None:
            reader = EkfSettings().create(self._model.cell, len(voltage_v))
            reader.start(drive, voltage_v, None)
            self._spread(reader.state[:, 0], np.sqrt(reader.covariance[:, 0, 0]))
        else:
            self._spread(np.full(len(voltage_v), soc_guess), GUESS_SIGMA)
        self._model_state = self._model.rest_state(self._loop.soc[0])
        self.predicted_voltage_v = self._model.measure(self._model_state, drive)
        self._loop.start(drive, voltage_v)

    def step(self, drive: Drive, voltage_v: Array) -> None:
        self._model_state[:, 0] = self._loop.soc[0]
        self._model_state = self._model.propagate(self._model_state, drive)
        self.predicted_voltage_v = self._model.measure(self._model_state, drive)
        self._loop.step(drive, voltage_v)

    def skip(self, duration_s: float) -> None:
        self._spread(self._loop.soc[0], np.hypot(self._doubt(), UNSEEN_SOC_PER_S * duration_s))

    def set_soc(self, soc: Array, sigma: float) -> None:
        self._spread(soc, sigma)

    def extras(self) -> Mapping[str, Array]:
        return {}

    def save(self) -> dict[str, Any]:
        return pack(self.state_names, self._carried())

    def restore(self, saved: Mapping[str, Any]) -> None:
        arrays = unpack(saved, self.state_names, self._carried())
        self._loop.resume(arrays)
        self._model_state, self.predicted_voltage_v = arrays["model_state"], arrays["predicted_v"]

    def _carried(self) -> dict[str, Array]:
        own = {"model_state": self._model_state, "predicted_v": self.predicted_voltage_v}
        return own | self._loop.carried()

    def _spread(self, soc: Array, sigma: Array | float) -> None:
        self._loop.soc = np.clip(soc + _SIDES * sigma, 0, 1)

    def _doubt(self) -> Array:
        soc = self._loop.soc
        return np.asarray(np.abs(soc - soc[0]).max(axis=0) / _REACH_SIGMAS)


class NarxSettings(FilterSettings):
    network: LocalPath | None = None
    """A file from `bmsd train`. The two built-in cells have their own."""

    def create(self, cell: Cell, batch: int = 1) -> Narx:
        return Narx(cell, networks_for(cell, self.network), batch)

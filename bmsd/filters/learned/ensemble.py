"""`ensemble`: the weighted mean of `cdkf` and `narx`.

Algorithm 3 of Ogundana, Terala, Amarasinghe, Xiang and Foo, "Electric Vehicle Battery State of
Charge Estimation With an Ensemble Algorithm Using CDKF and NARX" (2024). The paper leaves open how
often the members are synchronised, how one is penalised, and the ensemble's own variance.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field

from bmsd.cell.interface import Array, Drive
from bmsd.cell.parameters import Cell
from bmsd.filters.interface import FilterSettings
from bmsd.filters.kalman.sigma_point import CdkfSettings
from bmsd.filters.learned.handover import Handover
from bmsd.filters.learned.network import NetworkFile, networks_for
from bmsd.filters.learned.recurrence import Recurrence
from bmsd.filters.saved import pack, unpack
from bmsd.settings import LocalPath

APART_VARIANCE = 0.25e-4
"""Of the two estimates. The paper's 0.25 can only be in percent squared: one point apart."""


class Ensemble:
    """The state and covariance are the CDKF's, with the mixture's SOC and its variance."""

    def __init__(self, cell: Cell, networks: NetworkFile, batch: int, sync_s: float) -> None:
        self._cdkf = CdkfSettings().create(cell, batch)
        self._narx = Recurrence(cell, networks, (batch,))
        self._sync_s = sync_s
        self.state_names = self._cdkf.state_names
        self._part()

    @property
    def state(self) -> Array:
        state = self._cdkf.state.copy()
        state[:, 0] += self._narx_weight * self._lead()
        return state

    @property
    def covariance(self) -> Array:
        # The network starts from the CDKF's SOC, so it has that error as well as its own.
        weight, own = self._narx_weight, self._narx.network.validation_rms**2
        covariance = self._cdkf.covariance.copy()
        covariance[:, 0, 0] += weight * (own + (1 - weight) * self._lead() ** 2)
        return covariance

    @property
    def predicted_voltage_v(self) -> Array:
        return self._cdkf.predicted_voltage_v

    def start(self, drive: Drive, voltage_v: Array, soc_guess: float | None) -> None:
        self._cdkf.start(drive, voltage_v, soc_guess)
        self._narx.start(drive, voltage_v)
        self._part()

    def step(self, drive: Drive, voltage_v: Array) -> None:
        self._cdkf.step(drive, voltage_v)
        self._narx.step(drive, voltage_v)
        self._since_sync_s += drive.dt_s
        if not (done := self._handover.done).all():
            self._narx.soc = np.where(done, self._narx.soc, self._cdkf.state[:, 0])
            self._handover.watch(drive.dt_s, self._cdkf_sigma())
        self._weigh()
        if self._since_sync_s >= self._sync_s:
            self._synchronise()

    def skip(self, duration_s: float) -> None:
        self._synchronise()
        self._cdkf.skip(duration_s)
        self._part()

    def set_soc(self, soc: Array, sigma: float) -> None:
        self._cdkf.set_soc(soc, sigma)
        self._part()

    def extras(self) -> Mapping[str, Array]:
        return {"narx_weight": self._narx_weight}

    def save(self) -> dict[str, Any]:
        return pack(self.state_names, self._carried()) | {"cdkf": self._cdkf.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        arrays = unpack(saved, self.state_names, self._carried())
        self._cdkf.restore(saved["cdkf"])
        self._narx.resume(arrays)
        self._handover.resume(arrays)
        self._since_sync_s = float(arrays["since_sync_s"])
        self._weigh()

    def _carried(self) -> dict[str, Array]:
        own = {"since_sync_s": np.array(self._since_sync_s)}
        return own | self._narx.carried() | self._handover.carried()

    def _lead(self) -> Array:
        return self._narx.soc - self._cdkf.state[:, 0]

    def _cdkf_sigma(self) -> Array:
        return np.sqrt(self._cdkf.covariance[:, 0, 0])

    def _part(self) -> None:
        """Leave the estimate to the CDKF alone, until it has converged."""
        self._narx.soc = self._cdkf.state[:, 0]
        self._handover = Handover(self._cdkf_sigma())
        self._narx_weight: Array = np.zeros_like(self._narx.soc)
        self._since_sync_s = 0.0

    def _weigh(self) -> None:
        """Each weight is 1/MAE. While they are apart, the less certain member takes the blame."""
        network = self._narx.network
        narx_error: Array | float = network.narx_mae
        cdkf_error: Array | float = network.cdkf_mae
        variance = (self._lead() / 2) ** 2
        if (apart := variance > APART_VARIANCE).any():
            # The network has the error of the SOC that it was last given, and its own on top.
            narx_sigma = np.hypot(self._handover.sigma, narx_error)
            blames_narx = narx_sigma > np.maximum(self._cdkf_sigma(), cdkf_error)
            narx_error = np.sqrt(narx_error**2 + variance * (apart & blames_narx))
            cdkf_error = np.sqrt(cdkf_error**2 + variance * (apart & ~blames_narx))
        self._narx_weight = self._handover.done * (cdkf_error / (narx_error + cdkf_error))

    def _synchronise(self) -> None:
        self._cdkf.place(self.state, self._cdkf.covariance)
        self._narx.soc = self._cdkf.state[:, 0]
        handover = self._handover
        handover.sigma = np.where(handover.done, self._cdkf_sigma(), handover.sigma)
        self._since_sync_s = 0.0
        self._weigh()


class EnsembleSettings(FilterSettings):
    network: LocalPath | None = None
    """A file from `bmsd train`. The two built-in cells have their own."""
    sync_interval_s: float = Field(1800.0, gt=0)
    """How often both members are set to the ensemble's SOC."""

    def create(self, cell: Cell, batch: int = 1) -> Ensemble:
        return Ensemble(cell, networks_for(cell, self.network), batch, self.sync_interval_s)

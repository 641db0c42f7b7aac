"""`coulomb`: plain counting of charge, with an uncertainty that never shrinks."""

import numpy as np
from pydantic import Field

from bmsd.cell.instant_hysteresis import model_of
from bmsd.cell.interface import Array, Drive, Model
from bmsd.cell.parameters import Cell
from bmsd.filters.interface import GUESS_SIGMA, FilterSettings
from bmsd.filters.kalman.base import WIDEST_SIGMA, KalmanFilter, within_limits
from bmsd.filters.kalman.noise import Noise
from bmsd.filters.kalman.settings import KalmanSettings, cell_noise


class CoulombCounter(KalmanFilter):
    """The Kalman prediction alone. Only a start without a guess reads the voltage.

    A sensor's offset and a wrong capacity are not white noise: their errors grow in proportion
    to the time and to the charge, not to their roots.
    """

    CARRIED = (*KalmanFilter.CARRIED, "count_sigma")

    def __init__(
        self, model: Model, capacity_ah: float, noise: Noise, settings: "CoulombSettings"
    ) -> None:
        super().__init__(model, capacity_ah, noise)
        self._settings = settings
        self._count_sigma: Array = np.zeros(())

    def start(self, drive: Drive, voltage_v: Array, soc_guess: float | Array | None) -> None:
        self._count_sigma = np.zeros(())
        if soc_guess is None:
            super().start(drive, voltage_v, None)
        else:
            self._assume(soc_guess, GUESS_SIGMA, drive.temperature_c)
            self._predicted_v = self.model.measure(self._state, drive)

    def step(self, drive: Drive, voltage_v: Array) -> None:
        self._predict(drive)
        self._predicted_v = self.model.measure(within_limits(self._state), drive)
        c_rate = abs(drive.current_a) / self.capacity_ah
        error_c_rate = self._settings.current_offset_sigma_c + self._settings.gain_sigma * c_rate
        before = self._count_sigma
        self._count_sigma = before + error_c_rate * drive.dt_s / 3600
        variance = self._covariance[:, 0, 0]
        variance += self._count_sigma**2 - before**2
        np.minimum(variance, WIDEST_SIGMA**2, out=variance)

    def set_soc(self, soc: Array, sigma: float) -> None:
        super().set_soc(soc, sigma)
        self._count_sigma = np.zeros(())


class CoulombSettings(FilterSettings):
    current_offset_sigma_c: float = Field(0.01, ge=0, le=1)
    """The σ of the current sensor's offset, as a share of the 1 C current."""
    gain_sigma: float = Field(0.02, ge=0, le=1)
    """The σ of the sensor's gain and of the capacity together, as a fraction."""

    def create(self, cell: Cell, batch: int = 1) -> CoulombCounter:
        model = model_of(cell)
        defaults = KalmanSettings.model_fields
        levels = {name: np.full(batch, defaults[name].default) for name in KalmanSettings.TUNABLE}
        return CoulombCounter(model, cell.capacity_ah, cell_noise(cell, model, levels), self)

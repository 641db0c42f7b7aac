"""The settings that all Kalman filters share, and the hook that tunes them."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from pydantic import Field

from bmsd.cell.instant_hysteresis import model_of
from bmsd.cell.interface import Array, Model
from bmsd.cell.model import EscModel
from bmsd.cell.noise import SLOW_BRANCH_S
from bmsd.cell.parameters import Cell
from bmsd.filters.interface import FilterSettings
from bmsd.filters.kalman.base import KalmanFilter
from bmsd.filters.kalman.noise import ROOM_C, Noise, state_scale

Levels = Mapping[str, Array]
"""For each tunable setting, a value for each member of the batch."""

VOLTAGE_MEMORY_S = 100.0
LOAD_S = 600.0


class KalmanSettings(FilterSettings):
    TUNABLE: ClassVar[Mapping[str, tuple[float, float]]] = {
        "soc_noise": (1e-6, 1e-2),
        "state_noise": (1e-3, 1.0),
        "voltage_noise": (0.03, 30.0),
    }
    """The noise settings, each with the range that is worth a search on a logarithmic scale."""

    soc_noise: float = Field(1.5e-4, ge=1e-9, le=0.1)
    """The σ that counting adds to the SOC in one second; it grows with the root of time."""
    state_noise: float = Field(0.1, ge=1e-6, le=10)
    """The σ of the RC and hysteresis states, as a share of what 1 C drives them to."""
    voltage_noise: float = Field(1.5, ge=1e-3, le=1e3)
    """The σ of the voltage, as a multiple of the model error that the cell file states."""

    def create(self, cell: Cell, batch: int = 1) -> KalmanFilter:
        return self.create_batch(cell, {"soc_noise": np.full(batch, self.soc_noise)})

    def create_batch(self, cell: Cell, levels: Levels) -> KalmanFilter:
        """One filter for each candidate in `levels`. Settings left out keep their value."""
        if unknown := levels.keys() - self.TUNABLE.keys():
            raise ValueError(f"not tunable: {', '.join(sorted(unknown))}")
        batch = len(next(iter(levels.values())))
        own = {name: np.full(batch, getattr(self, name)) for name in self.TUNABLE}
        return self._create(cell, {**own, **levels})

    def _create(self, cell: Cell, levels: Levels) -> KalmanFilter:
        model = model_of(cell)
        return self.build(model, cell.capacity_ah, cell_noise(cell, model, levels))

    @abstractmethod
    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        """This filter on any model, with the noise stated in full."""


def cell_noise(cell: Cell, model: Model, levels: Levels) -> Noise:
    scale = state_scale(model, cell.capacity_ah)
    is_soc = np.arange(len(scale)) == 0
    return Noise(
        scale=scale,
        drift=np.outer(levels["soc_noise"], is_soc) ** 2,
        scatter=np.outer(levels["state_noise"], scale * ~is_soc) ** 2,
        voltage_variance=(levels["voltage_noise"] * model_error_v(cell)) ** 2,
        voltage_memory_s=VOLTAGE_MEMORY_S,
    )


def model_error_v(cell: Cell) -> float:
    """The voltage errors that the cell file states, together: half full, at 0.5 C."""
    model, noise, current_a = EscModel(cell), cell.noise, cell.capacity_ah / 2
    ohmic_v, loaded_v = (
        current_a * float(model.resistance_ohm(0.5, ROOM_C, horizon_s))
        for horizon_s in (SLOW_BRANCH_S, LOAD_S)
    )
    return math.hypot(
        noise.voltage_v,
        noise.slow_voltage_v,
        noise.soc_shift * float(model.ocv_and_slope(0.5, ROOM_C)[1]),
        noise.resistance_fraction * ohmic_v,
        noise.polarisation_fraction * (loaded_v - ohmic_v),
    )

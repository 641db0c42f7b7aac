"""`jekf`, and the model with an estimated resistance that the dual filters share with it.

Wadi, Abdel-Hafez and Hussein, "Computationally Efficient State-of-Charge Estimation in Li-Ion
Batteries Using Enhanced Dual-Kalman Filter" (2022): voltage = OCV(SOC) + R·current, where R is a
random walk. Their Jacobian is a secant between two samples, which divides by zero at rest, so the
slope of the OCV stands in for it. R is kept from going negative.
"""

from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from bmsd.cell.instant_hysteresis import model_of
from bmsd.cell.interface import Array, Drive, Model
from bmsd.cell.parameters import Cell
from bmsd.filters.kalman.base import UNKNOWN_STATE_SHARE, KalmanFilter
from bmsd.filters.kalman.noise import ROOM_C, Noise
from bmsd.filters.kalman.settings import KalmanSettings, Levels, cell_noise

PULSE_S = 30.0
"""Without RC states, R starts as what a pulse of this length meets."""
LEAST_OHM_AH = 1e-4


class ResistanceModel:
    """A cell's model whose series resistance has become the last state.

    Without `keeps_dynamics`, the cell's RC and hysteresis states are left out.
    """

    def __init__(self, cell_model: Model, capacity_ah: float, keeps_dynamics: bool) -> None:
        self._inner = cell_model
        self._capacity_ah = capacity_ah
        self._keeps_dynamics = keeps_dynamics
        self._kept = len(cell_model.state_names) if keeps_dynamics else 1
        self.state_names: tuple[str, ...] = (
            *cell_model.state_names[: self._kept],
            "resistance_ohm",
        )
        self.room_ohm = self.expected_ohm(ROOM_C)

    def expected_ohm(self, temperature_c: float) -> float:
        """What the cell's own model says of R."""
        pulse_v = self.pulse_v(0.0 if self._keeps_dynamics else PULSE_S, temperature_c)
        return max(pulse_v, LEAST_OHM_AH) / self._capacity_ah

    def pulse_v(self, duration_s: float, temperature_c: float) -> float:
        """How far 1 C pulls a half-full cell below its OCV."""
        pulse = Drive(duration_s, -self._capacity_ah, temperature_c)
        rest = self._inner.rest_state(np.full(1, 0.5))
        loaded = self._inner.propagate(rest, pulse)
        loaded[:, 0] = 0.5
        drop_v = self._inner.measure(rest, _unloaded(pulse)) - self._inner.measure(loaded, pulse)
        return float(drop_v[0])

    def rest_state(self, soc: Array) -> Array:
        return self._joined(self._inner.rest_state(soc), self.room_ohm)

    def propagate(self, state: Array, drive: Drive) -> Array:
        return self._joined(self._inner.propagate(self._inner_state(state), drive), state[..., -1])

    def transition(self, drive: Drive) -> Array:
        return self._joined(self._inner.transition(drive), 1.0)

    def measure(self, state: Array, drive: Drive) -> Array:
        unloaded_v = self._inner.measure(self._inner_state(state), _unloaded(drive))
        return unloaded_v + state[..., -1] * drive.current_a

    def linearise(self, state: Array, drive: Drive) -> tuple[Array, Array]:
        unloaded_v, jacobian = self._inner.linearise(self._inner_state(state), _unloaded(drive))
        voltage_v = unloaded_v + state[..., -1] * drive.current_a
        return voltage_v, self._joined(jacobian, drive.current_a)

    def _inner_state(self, state: Array) -> Array:
        return state[..., :-1] if self._keeps_dynamics else self._inner.rest_state(state[..., 0])

    def _joined(self, inner: Array, last: Array | float) -> Array:
        joined = np.empty((*inner.shape[:-1], self._kept + 1))
        joined[..., :-1] = inner[..., : self._kept]
        joined[..., -1] = last
        return joined

    def noise(self, inner: Noise, levels: Levels) -> Noise:
        """The cell's noise, for this model. What is left out of the model is voltage error."""
        left_out_v = 0.0
        if not self._keeps_dynamics:
            left_out_v = (self.pulse_v(3600.0, ROOM_C) - self.pulse_v(0.0, ROOM_C)) / 2
        return Noise(
            scale=self._joined(inner.scale, self.room_ohm),
            drift=self._joined(inner.drift, (levels["resistance_noise"] * self.room_ohm) ** 2),
            scatter=self._joined(inner.scatter, 0.0),
            voltage_variance=inner.voltage_variance + (levels["voltage_noise"] * left_out_v) ** 2,
            voltage_memory_s=inner.voltage_memory_s,
        )


def _unloaded(drive: Drive) -> Drive:
    return Drive(drive.dt_s, 0.0, drive.temperature_c)


class JointFilter(KalmanFilter):
    """One extended filter over the cell's states and R."""

    model: ResistanceModel

    def extras(self) -> Mapping[str, Array]:
        return {
            "resistance_ohm": self._state[:, -1],
            "resistance_sigma_ohm": np.sqrt(self._covariance[:, -1, -1]),
        }

    def place(self, state: Array, covariance: Array) -> None:
        super().place(state, covariance)
        self._state[:, -1] = np.maximum(self._state[:, -1], 0.0)

    def _assume(self, soc: float | Array, sigma: float, temperature_c: float) -> None:
        super()._assume(soc, sigma, temperature_c)
        self._state[:, -1] = ohm = self.model.expected_ohm(temperature_c)
        self._covariance[:, -1, -1] = (UNKNOWN_STATE_SHARE * ohm) ** 2

    def _shift(self, correction: Array) -> None:
        super()._shift(correction)
        self._state[:, -1] = np.maximum(self._state[:, -1], 0.0)


class JekfSettings(KalmanSettings):
    TUNABLE: ClassVar[Mapping[str, tuple[float, float]]] = {
        **KalmanSettings.TUNABLE,
        "resistance_noise": (1e-5, 0.1),
    }

    circuit: Literal["resistor", "cell"] = "cell"
    """`resistor` is the paper's OCV and R alone; `cell` keeps the RC branches and hysteresis."""
    resistance_noise: float = Field(1e-2, ge=1e-9, le=1)
    """The σ that the resistance gains in one second, as a share of its value at 25 °C."""

    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        levels = {name: np.array(getattr(self, name)) for name in self.TUNABLE}
        return self._on(model, capacity_ah, noise, levels)

    def _create(self, cell: Cell, levels: Levels) -> KalmanFilter:
        model = model_of(cell)
        return self._on(model, cell.capacity_ah, cell_noise(cell, model, levels), levels)

    def _on(
        self, cell_model: Model, capacity_ah: float, noise: Noise, levels: Levels
    ) -> KalmanFilter:
        model = ResistanceModel(cell_model, capacity_ah, keeps_dynamics=self.circuit == "cell")
        return self._filter(model, capacity_ah, model.noise(noise, levels))

    def _filter(self, model: ResistanceModel, capacity_ah: float, noise: Noise) -> KalmanFilter:
        return JointFilter(model, capacity_ah, noise)

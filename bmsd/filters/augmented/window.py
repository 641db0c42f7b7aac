"""Between two corrections: count the charge of every sample, and gather the means.

Correcting from means over a fixed time makes the result the same at any sample rate, keeps fast
model error out of the evidence, and leaves little work for each sample.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.filters.augmented.equations import GAIN, MODEL, OFFSET, SOC, Span
from bmsd.filters.augmented.mixture import Mixture

STEADY_S = 1.0
"""For this long, a sample's current is taken at its word."""
UNSEEN_SHARE_OF_STEP = 0.2
"""Beyond that, a change of current came at an unknown moment."""


class Outlook(NamedTuple):
    """What would follow if a sample's current were true."""

    drive: Drive
    state: Array
    model_v: Array
    predicted_v: Array
    """(cells,), with all that the filter has learned."""


@dataclass
class Window:
    state: Array
    """(cells, hypotheses, model states), as of the last sample."""
    push_gain: Array
    offset_a: float
    voltage_gain: Array
    voltage_level_v: Array
    state_sum: Array
    model_v_sum: Array
    measured_v_sum: Array
    last_current_a: float
    temperature_c: float = 0.0
    samples: int = 0
    duration_s: float = 0.0
    charge_as: float = 0.0
    travel_as: float = 0.0
    unseen_as_squared: float = 0.0

    @classmethod
    def open(
        cls, mixture: Mixture, voltage_gain: Array, voltage_level_v: Array, current_a: float
    ) -> "Window":
        state = mixture.mean[..., MODEL].copy()
        push_gain = np.ones_like(state)
        push_gain[..., SOC] += mixture.mean[..., GAIN]
        # The cells share one current sensor.
        offset_a = float(np.vdot(mixture.weight, mixture.mean[..., OFFSET])) / len(state)
        sums = np.zeros(state.shape), np.zeros(state.shape[:2]), np.zeros(len(state))
        return cls(state, push_gain, offset_a, voltage_gain, voltage_level_v, *sums, current_a)

    def look_ahead(self, model: EscModel, drive: Drive) -> Outlook:
        drive = Drive(drive.dt_s, drive.current_a - self.offset_a, drive.temperature_c)
        decay, push = model.step_terms(drive)
        state = self.state * decay + push * self.push_gain
        model_v = model.measure(state, drive)
        predicted_v = np.vecdot(self.voltage_gain, model_v) + self.voltage_level_v
        return Outlook(drive, state, model_v, predicted_v)

    def add(self, outlook: Outlook, measured_v: Array) -> None:
        dt_s, current_a, self.temperature_c = outlook.drive
        self.state = outlook.state
        self.state_sum += outlook.state
        self.model_v_sum += outlook.model_v
        self.measured_v_sum += measured_v
        self.samples += 1
        self.duration_s += dt_s
        self.charge_as += current_a * dt_s
        self.travel_as += abs(current_a) * dt_s
        if dt_s > STEADY_S:
            step_a = current_a + self.offset_a - self.last_current_a
            self.unseen_as_squared += (UNSEEN_SHARE_OF_STEP * step_a * (dt_s - STEADY_S)) ** 2
        self.last_current_a = current_a + self.offset_a

    def add_charge(self, model: EscModel, charge_as: float) -> None:
        """Count, late, charge that was doubted at first."""
        soc = charge_as / (3600 * model.cell.capacity_ah)
        self.state[..., SOC] += soc * self.push_gain[..., SOC]

    def close(self, capacity_ah: float, jitter_v: Array) -> Span:
        """The window must hold a sample. `jitter_v` is the σ of one reading."""
        capacity_as, samples = 3600 * capacity_ah, self.samples
        duration_s = self.duration_s
        current_a = self.charge_as / duration_s if duration_s else self.last_current_a
        return Span(
            drive=Drive(duration_s, current_a, self.temperature_c),
            offset_a=self.offset_a,
            travelled_soc=self.travel_as / capacity_as,
            unseen_soc_variance=self.unseen_as_squared / capacity_as**2,
            end_state=self.state,
            mean_state=self.state_sum / samples,
            model_v=self.model_v_sum / samples,
            measured_v=self.measured_v_sum / samples,
            measured_variance=jitter_v * jitter_v / samples,
        )

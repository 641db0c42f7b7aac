"""Between two corrections: count the charge of every sample, and gather the means.

Correcting from means over a fixed time makes the result the same at any sample rate, keeps fast
model error out of the evidence, and leaves little work for each sample. Only each cell's best
estimate is stepped: the model's states are linear, so the hypotheses can follow at the end.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel

STEADY_S = 1.0
"""For this long, a sample's current is taken at its word."""
UNSEEN_SHARE_OF_STEP, LOAD_MEMORY_S = 0.7, 16.0
"""Beyond that, a change came at an unknown moment; in a long step, loads may come and go."""


class Outlook(NamedTuple):
    """What would follow if a sample's current were true."""

    drive: Drive
    decay: Array
    push: Array
    state: Array
    model_v: Array
    predicted_v: Array
    """(cells,), with all that the filter has learned."""


class Span(NamedTuple):
    """A closed window. Pairs hold the model's voltage and the measured one: (2, cells)."""

    drive: Drive
    """The whole duration, and the mean current net of the offset assumed."""
    samples: int
    mean_state: Array
    mean_kept: Array
    current_swing_a: float
    """A swing is a standard deviation within the window."""
    means_v: Array
    swings_v: Array
    responses_v: Array
    """The part of each swing that goes with the current."""


@dataclass
class Window:
    first_state: Array
    """(cells, model states)."""
    state: Array
    push_gain: Array
    kept: Array
    """(model states,): the share that is left of a difference from the first state."""
    offset_a: float
    voltage_gain: Array
    voltage_level_v: Array
    state_sum: Array
    kept_sum: Array
    voltage_sums: Array
    """(3, 2, cells): of each voltage, its square, and its product with the current."""
    last_current_a: float
    temperature_c: float = 0.0
    samples: int = 0
    duration_s: float = 0.0
    current_sum: float = 0.0
    current_square_sum: float = 0.0
    charge_as: float = 0.0
    travel_as: float = 0.0
    unseen_as_squared: float = 0.0
    hysteresis_push: float = 0.0
    lowest_hysteresis: float = -1.0
    highest_hysteresis: float = 1.0
    """Where the two sides have moved to: any other start has ended between them."""

    @classmethod
    def open(cls, state: Array, soc_gain: Array, offset_a: float, current_a: float) -> "Window":
        cells, size = state.shape
        push_gain = np.ones_like(state)
        push_gain[:, 0] += soc_gain
        forecast = np.ones(cells), np.zeros(cells)
        sums = np.zeros_like(state), np.zeros(size), np.zeros((3, 2, cells))
        first, kept = state.copy(), np.ones(size)
        return cls(first, state.copy(), push_gain, kept, offset_a, *forecast, *sums, current_a)

    def look_ahead(self, model: EscModel, drive: Drive) -> Outlook:
        drive = Drive(drive.dt_s, drive.current_a - self.offset_a, drive.temperature_c)
        decay, push = model.step_terms(drive)
        state = model.limit(self.state * decay + push * self.push_gain)
        if len(state) == 1:
            model_v = np.array([model.measure_one(state.tolist()[0], drive)])
        else:
            model_v = model.measure(state, drive)
        predicted_v = self.voltage_gain * model_v + self.voltage_level_v
        return Outlook(drive, decay, push, state, model_v, predicted_v)

    def add(self, outlook: Outlook, measured_v: Array) -> None:
        dt_s, current_a, self.temperature_c = outlook.drive
        self.state = outlook.state
        self.state_sum += outlook.state
        self.kept *= outlook.decay
        self.kept_sum += self.kept
        decay, push = outlook.decay.item(-1), outlook.push.item(-1)
        self.hysteresis_push = self.hysteresis_push * decay + push
        self.lowest_hysteresis = min(max(self.lowest_hysteresis * decay + push, -1.0), 1.0)
        self.highest_hysteresis = min(max(self.highest_hysteresis * decay + push, -1.0), 1.0)
        pair_v = np.array((outlook.model_v, measured_v))
        self.voltage_sums += (pair_v, pair_v * pair_v, pair_v * current_a)
        self.samples += 1
        self.duration_s += dt_s
        self.current_sum += current_a
        self.current_square_sum += current_a * current_a
        self.charge_as += current_a * dt_s
        self.travel_as += abs(current_a) * dt_s
        if dt_s > STEADY_S:
            step_a = current_a + self.offset_a - self.last_current_a
            share = UNSEEN_SHARE_OF_STEP / (1 + (LOAD_MEMORY_S / dt_s) ** 2)
            self.unseen_as_squared += (share * step_a * (dt_s - STEADY_S)) ** 2
        self.last_current_a = current_a + self.offset_a

    def add_charge(self, model: EscModel, charge_as: float) -> None:
        """Count, late, charge that was doubted at first."""
        self.state[:, 0] += charge_as / (3600 * model.cell.capacity_ah) * self.push_gain[:, 0]
        self.charge_as += charge_as

    def mean_and_swing_a(self) -> tuple[float, float]:
        samples = max(self.samples, 1)
        mean_a = self.current_sum / samples
        return mean_a, math.sqrt(max(self.current_square_sum / samples - mean_a**2, 1e-12))

    def close(self) -> Span:
        """The window must hold a sample."""
        samples, (current_a, swing_a) = self.samples, self.mean_and_swing_a()
        means_v, squares, products = self.voltage_sums / samples
        return Span(
            drive=Drive(self.duration_s, current_a, self.temperature_c),
            samples=samples,
            mean_state=self.state_sum / samples,
            mean_kept=self.kept_sum / samples,
            current_swing_a=swing_a,
            means_v=means_v,
            swings_v=np.sqrt(np.maximum(squares - means_v * means_v, 0.0)),
            responses_v=(products - current_a * means_v) / swing_a,
        )

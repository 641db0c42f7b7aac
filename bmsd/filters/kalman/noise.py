"""What a Kalman filter assumes about its errors, stated so that it holds at any sample rate."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmsd.cell.interface import Array, Drive, Model

ROOM_C = 25.0
SHORTEST_STEP_S = 1e-6


@dataclass(frozen=True)
class Noise:
    """Arrays have a leading batch axis, so each member of a batch may have its own levels."""

    scale: Array
    """(n,): the natural size of each state; 1 for SOC."""
    drift: Array
    """(batch, n): the variance that a state gains each second, as a random walk."""
    scatter: Array
    """(batch, n): the variance about the model's value of a state that relaxes."""
    voltage_variance: Array
    """(batch,): of the model's voltage error."""
    voltage_memory_s: float
    """How long one voltage error lasts. Samples within this time share its information."""

    def process(self, decay: Array, dt_s: float) -> Array:
        """The diagonal of Q for a step with the given transition: (batch, n)."""
        return self.drift * dt_s + self.scatter * (1 - decay * decay)

    def repeats(self, dt_s: float) -> float:
        """How many samples share one voltage error: R is the variance times this."""
        return max(1.0, self.voltage_memory_s / max(dt_s, SHORTEST_STEP_S))

    @cached_property
    def drift_matrix(self) -> Array:
        return diagonal_matrix(self.drift)

    @cached_property
    def scatter_matrix(self) -> Array:
        return diagonal_matrix(self.scatter)


def diagonal_matrix(values: Array) -> Array:
    """(..., n) to (..., n, n)."""
    return values[..., None] * np.eye(values.shape[-1])


def state_scale(model: Model, capacity_ah: float) -> Array:
    """How far an hour at 1 C moves each state, which frees the settings from size and units."""
    empty = model.rest_state(np.zeros(1))
    moved = np.abs(model.propagate(empty, Drive(3600.0, capacity_ah, ROOM_C)) - empty)[0]
    moved[0] = 1.0
    return np.where(moved > 0, moved, 1.0)

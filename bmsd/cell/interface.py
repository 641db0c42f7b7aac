"""All that a filter knows of a model."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]


class Drive(NamedTuple):
    """What acted on one cell over one step. The whole batch shares it."""

    dt_s: float
    current_a: float
    temperature_c: float


class Model(Protocol):
    """States have the shape (..., n), with SOC first; leading axes hold cells or sigma points."""

    state_names: tuple[str, ...]

    def rest_state(self, soc: Array) -> Array:
        """The state of a relaxed cell: (...) to (..., n)."""

    def propagate(self, state: Array, drive: Drive) -> Array:
        """The state after the step, as a new array."""

    def transition(self, drive: Drive) -> Array:
        """The Jacobian of `propagate`, which is diagonal and free of the state: (n,)."""

    def measure(self, state: Array, drive: Drive) -> Array:
        """Terminal voltage: (...)."""

    def linearise(self, state: Array, drive: Drive) -> tuple[Array, Array]:
        """Terminal voltage (...) and its Jacobian (..., n)."""

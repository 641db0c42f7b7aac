"""The few parameters in which the model's voltage is not linear.

Currents here are C-rates, so resistances are in Ω·Ah and one set of values suits any size of cell.
"""

from typing import NamedTuple, Self

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import HysteresisLaw

KNEE_SPREAD, ACTIVATION_SPREAD, DEPLETION_SPREAD, HYSTERESIS_SPREAD = 0.7, 0.3, 0.7, 0.5


class Element(NamedTuple):
    """One branch. A `knee_c` or a `depletion` of 0 means that it has none."""

    time_constant_s: float
    typical_ohm_ah: float
    knee_c: float
    activation_k: float
    depletion: float
    """SOC for each C of the branch's current."""


class Shape(NamedTuple):
    elements: tuple[Element, ...]
    hysteresis_law: HysteresisLaw
    hysteresis_soc: float
    diffusion_k: float

    def free(self) -> Array:
        """The logarithms of the values that a fit may move."""
        values = np.array([self.hysteresis_soc, self.diffusion_k, *self._table()[:, 2:].flat])
        logarithms: Array = np.log(values[values > 0])
        return logarithms

    def with_free(self, logarithms: Array) -> Self:
        hysteresis_soc, diffusion_k, *rest = np.exp(logarithms).tolist()
        table = self._table()
        table[:, 2:][table[:, 2:] > 0] = rest
        elements = tuple(map(Element._make, table.tolist()))
        return type(self)(elements, self.hysteresis_law, hysteresis_soc, diffusion_k)

    def spread(self) -> Array:
        """How far each of `free` differs between cells: a standard deviation."""
        table = self._table()[:, 2:]
        by_element = np.broadcast_to(
            [KNEE_SPREAD, ACTIVATION_SPREAD, DEPLETION_SPREAD], table.shape
        )
        return np.array([HYSTERESIS_SPREAD, ACTIVATION_SPREAD, *by_element[table > 0]])

    def _table(self) -> Array:
        return np.array(self.elements, float)

"""The lumped thermal model of Imran, Li and Flaih (2020), equation 6."""

import math

from pydantic import Field

from bmsd.settings import Settings


class Thermal(Settings):
    """One heat capacity, joined to the air by one thermal resistance."""

    heat_capacity_j_per_k: float = Field(gt=0)
    """The heat that warms the cell by one kelvin."""
    resistance_k_per_w: float = Field(gt=0)
    """How far each watt of loss holds the cell above the air."""

    @classmethod
    def typical(cls, capacity_ah: float) -> "Thermal":
        """A cell in still air, scaled from an 18650 of 45 g."""
        return cls(heat_capacity_j_per_k=45.0, resistance_k_per_w=15.0).resized(capacity_ah / 2.2)

    def resized(self, factor: float) -> "Thermal":
        """The same shape with `factor` times the volume."""
        return Thermal(
            heat_capacity_j_per_k=self.heat_capacity_j_per_k * factor,
            resistance_k_per_w=self.resistance_k_per_w / factor ** (2 / 3),
        )

    def step(self, cell_c: float, ambient_c: float, loss_w: float, dt_s: float) -> float:
        """The cell's temperature after `dt_s` of constant loss; exact for any step."""
        settled_c = ambient_c + self.resistance_k_per_w * loss_w
        time_constant_s = self.heat_capacity_j_per_k * self.resistance_k_per_w
        return settled_c + (cell_c - settled_c) * math.exp(-dt_s / time_constant_s)

"""The keys of the `augmented` filter. The defaults serve cheap sensors and good ones alike."""

from pydantic import Field

from bmsd.cell.parameters import Cell
from bmsd.filters.augmented.filter import AugmentedFilter
from bmsd.filters.augmented.priors import Sensors
from bmsd.filters.interface import Filter, FilterSettings


class AugmentedSettings(FilterSettings):
    current_offset_sigma_c: float = Field(0.02, gt=0, le=1)
    """The offset of a poor current sensor, as a C-rate: 0.02 is 2 A on 100 Ah."""
    voltage_offset_sigma_v: float = Field(0.015, gt=0, le=0.2)
    """The lasting error of a poor voltage sensor, for one cell."""

    def create(self, cell: Cell, batch: int = 1) -> Filter:
        offset_a = self.current_offset_sigma_c * cell.capacity_ah
        return AugmentedFilter(cell, batch, Sensors(offset_a, self.voltage_offset_sigma_v))

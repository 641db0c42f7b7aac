"""A pack of like cells, in series and in parallel."""

from dataclasses import dataclass

from bmsd.cell.parameters import Cell


@dataclass(frozen=True)
class Battery:
    cell: Cell
    series: int = 1
    parallel: int = 1

    @property
    def capacity_ah(self) -> float:
        return self.cell.capacity_ah * self.parallel

    @property
    def min_v(self) -> float:
        return self.cell.min_v * self.series

    @property
    def max_v(self) -> float:
        return self.cell.max_v * self.series

"""The temperature that the model gets, from a sensor on the cell, one in the air, or none."""

import math

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell

# Heat comes mostly at middling SOC, where the resistance changes little.
_TYPICAL_SOC = 0.5


class CellThermometer:
    def __init__(self, cell: Cell, assumed_c: float, is_ambient: bool) -> None:
        self._thermal = cell.thermal
        self._model = EscModel(cell) if is_ambient else None
        self._reading_c = assumed_c
        self._cell_c: float | None = None

    def read_block(self, readings_c: Array) -> Array:
        """`read` for a sensor on the cell. NaN is a missing reading."""
        latest = np.maximum.accumulate(np.arange(1, len(readings_c) + 1) * ~np.isnan(readings_c))
        temperatures_c = np.append(self._reading_c, readings_c)[latest]
        self._reading_c = temperatures_c.item(-1)
        return temperatures_c

    def read(self, reading_c: float | None, current_a: float, dt_s: float) -> float:
        """Without a reading, the last one holds."""
        if reading_c is not None:
            self._reading_c = reading_c
        if self._model is None:
            return self._reading_c
        if self._cell_c is None:
            if reading_c is None and not current_a:
                return self._reading_c
            self._cell_c = self._reading_c
        ohm = float(self._model.resistance_ohm(_TYPICAL_SOC, self._cell_c, math.inf))
        self._cell_c = self._thermal.step(self._cell_c, self._reading_c, current_a**2 * ohm, dt_s)
        return self._cell_c

"""A cell's parameters at one temperature, as straight segments over SOC."""

from collections.abc import Iterable

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import REFERENCE_C, Cell

KELVIN = 273.15
MODEL_RANGE_C = (-40.0, 60.0)
"""Beyond these temperatures the parameters change no further."""
MIN_OCV_SLOPE_V = 0.002
END_OCV_SLOPE_V = 5.0
"""The least slope past either end of the curve: it pulls a stray estimate back."""


def arrhenius(temperature_c: Array | float, activation_k: Array | float) -> Array:
    """Resistance as a multiple of that at 25 °C."""
    kelvin = np.clip(temperature_c, *MODEL_RANGE_C) + KELVIN
    factor: Array = np.exp(activation_k * (1 / kelvin - 1 / (REFERENCE_C + KELVIN)))
    return factor


def depletion_factor(temperature_c: Array | float, diffusion_k: float) -> Array:
    """Depletion as a multiple of that at 25 °C. It grows no further below −20 °C."""
    return arrhenius(np.maximum(temperature_c, -20.0), diffusion_k)


def distinct(values: Iterable[float]) -> Array:
    """In rising order. `np.unique` would import `numpy.ma`, which costs the daemon a megabyte."""
    return np.array(sorted(set(values)), dtype=float)


def _on_grid(grid: Array, points: tuple[float, ...], values: tuple[float, ...]) -> Array:
    return np.interp(grid, points, values) if values else np.zeros_like(grid)


class Tables:
    """The columns are OCV, hysteresis and then each branch's resistance."""

    def __init__(self, cell: Cell) -> None:
        ocv, resistance = cell.ocv, cell.resistance
        inner = [soc for soc in resistance.soc if ocv.soc[0] < soc < ocv.soc[-1]]
        self.soc = distinct([*ocv.soc, *inner])
        self._widths = np.diff(self.soc)
        self._ocv_v = _on_grid(self.soc, ocv.soc, ocv.voltage_v)
        self._v_per_k = _on_grid(self.soc, ocv.soc, ocv.v_per_k)
        self._hysteresis_v = _on_grid(self.soc, ocv.soc, ocv.hysteresis_v)
        self._rows_c = np.array(resistance.temperature_c)
        self._activation_k = np.array(
            [
                resistance.activation_k if branch.activation_k is None else branch.activation_k
                for branch in resistance.branches
            ]
        )
        ohm = [
            [_on_grid(self.soc, resistance.soc, row) for row in branch.ohm]
            for branch in resistance.branches
        ]
        # (temperature, SOC, branch), with the Arrhenius trend taken out.
        trend = arrhenius(self._rows_c[:, None], self._activation_k)
        self._level_ohm = np.transpose(ohm, (1, 2, 0)) / trend[:, None]

    def points(self, temperature_c: float) -> Array:
        """(SOC point, column)."""
        temperature_c = min(max(temperature_c, MODEL_RANGE_C[0]), MODEL_RANGE_C[1])
        ocv_v = self._ocv_v + self._v_per_k * (temperature_c - REFERENCE_C)
        # The temperature term must not turn a plateau downhill.
        ramp_v = MIN_OCV_SLOPE_V * self.soc
        ocv_v = np.maximum.accumulate(ocv_v - ramp_v) + ramp_v
        row = float(np.interp(temperature_c, self._rows_c, np.arange(len(self._rows_c))))
        below, above = self._level_ohm[int(row)], self._level_ohm[int(np.ceil(row))]
        ohm = (below + (above - below) * (row % 1)) * arrhenius(temperature_c, self._activation_k)
        return np.column_stack([ocv_v, self._hysteresis_v, ohm])

    def segments(self, temperature_c: float) -> Array:
        """(segment, 2, column): value at SOC 0, and slope. `soc.searchsorted` finds the segment."""
        points = self.points(temperature_c)
        slopes = np.zeros((len(points) + 1, points.shape[1]))
        slopes[1:-1] = np.diff(points, axis=0) / self._widths[:, None]
        slopes[[0, -1], 0] = np.maximum(slopes[[1, -2], 0], END_OCV_SLOPE_V)
        start = np.maximum(np.arange(len(slopes)) - 1, 0)
        return np.stack([points[start] - slopes * self.soc[start, None], slopes], axis=1)

"""Moves the middle of a cell's curves along the SOC axis, and leaves their ends."""

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell

LARGE_LFP_AH = 20.0
LARGE_LFP_SOCS = ((0.0, 0.0), (0.72, 0.63), (0.95, 0.96), (0.99, 0.996), (1.0, 1.0))
_PEAK_SOC, _END_SOC = 0.65, 0.95


def warp_shape(soc: Array) -> tuple[Array, Array]:
    """A triangle of height 1 about the step between LFP's plateaus, and its slope."""
    slope = np.where(soc < _PEAK_SOC, 1 / _PEAK_SOC, -1 / (_END_SOC - _PEAK_SOC))
    shape = 1 + slope * (soc - _PEAK_SOC)
    inside = shape > 0
    return shape * inside, slope * inside


def warped(cell: Cell, warp_soc: float) -> Cell:
    """The cell that reads, at each SOC, what `cell` reads at soc + warp_soc·warp_shape(soc)."""
    return _remapped(cell, (0.0, _PEAK_SOC + warp_soc, _END_SOC), (0.0, _PEAK_SOC, _END_SOC))


def as_large_lfp(cell: Cell) -> Cell:
    """From a small cylindrical cell's curve: the step comes earlier, and the top knee later."""
    return _remapped(cell, *zip(*LARGE_LFP_SOCS, strict=True))


def _remapped(cell: Cell, before: tuple[float, ...], after: tuple[float, ...]) -> Cell:
    def moved(socs: tuple[float, ...]) -> dict[str, tuple[float, ...]]:
        shift = np.interp(socs, before, np.subtract(after, before))
        return {"soc": tuple(np.round(socs + shift, 6).tolist())}

    ocv = cell.ocv.model_copy(update=moved(cell.ocv.soc))
    resistance = cell.resistance.model_copy(update=moved(cell.resistance.soc))
    return cell.model_copy(update={"ocv": ocv, "resistance": resistance})

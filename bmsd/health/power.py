"""The currents that a pack can bear for a short time."""

from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell

HORIZON_S = 10.0
# Some is left for the model's error.
_USED_MARGIN = 0.9
_ROUNDS = 3
_END_SOC = 0.05


class CellCondition(NamedTuple):
    soc: float
    soc_sigma: float
    voltage_v: float
    resistance_scale: float
    """Against the cell file."""


def bearable_current_a(
    cell: Cell, model: EscModel, drive: Drive, condition: CellCondition, direction: int
) -> float:
    """The steady current that takes one cell to its voltage limit, or to its end, in the horizon.

    `direction` is +1 to charge and −1 to discharge; the result is a magnitude.
    """
    temperature_c, scale = drive.temperature_c, condition.resistance_scale
    # A wide σ, as on LFP's plateau, does not reach the very ends: there the voltage would tell.
    lowest, highest = min(condition.soc, _END_SOC), max(condition.soc, 1 - _END_SOC)
    soc = min(max(condition.soc + 2 * direction * condition.soc_sigma, lowest), highest)
    limit_v = cell.max_v if direction > 0 else cell.min_v
    rested = model.rest_state(np.array(soc))
    rested_v = model.measure_one(rested.tolist(), Drive(0.0, 0.0, temperature_c))

    def swing_v(duration_s: float, current_a: float) -> float:
        step = Drive(duration_s, current_a, temperature_c)
        return scale * (model.measure_one(model.propagate(rested, step).tolist(), step) - rested_v)

    # Polarisation in this direction stays, and polarisation in the other is not counted on.
    unloaded_v = condition.voltage_v - swing_v(0.0, drive.current_a)
    margin_v = _USED_MARGIN * min(direction * (limit_v - v) for v in (unloaded_v, rested_v))
    room = 1 - soc if direction > 0 else soc
    most_a = room * cell.capacity_ah * 3600 / HORIZON_S
    if margin_v <= 0 or most_a <= 0:
        return 0.0
    # The swing is not linear in the current, so the estimate is rescaled a few times.
    current_a = min(cell.capacity_ah, most_a)
    for _ in range(_ROUNDS):
        used_v = max(direction * swing_v(HORIZON_S, direction * current_a), 1e-9)
        tried_a, current_a = current_a, min(current_a * margin_v / used_v, most_a)
    return min(tried_a, current_a)

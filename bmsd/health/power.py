"""The currents that a pack can bear for a short time."""

from typing import NamedTuple

from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell

HORIZON_S = 10.0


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
    soc = min(max(condition.soc + 2 * direction * condition.soc_sigma, 0.0), 1.0)
    instant_ohm = scale * float(model.resistance_ohm(condition.soc, temperature_c, 0.0))
    horizon_ohm = scale * float(model.resistance_ohm(soc, temperature_c, HORIZON_S))
    limit_v = cell.max_v if direction > 0 else cell.min_v
    # Polarisation in this direction stays, and polarisation in the other is not counted on.
    unloaded_v = condition.voltage_v - instant_ohm * drive.current_a
    rested_v = float(model.ocv_v(condition.soc, temperature_c))
    margin_v = min(direction * (limit_v - unloaded_v), direction * (limit_v - rested_v))
    room = 1 - condition.soc if direction > 0 else condition.soc
    return max(0.0, min(margin_v / horizon_ohm, room * cell.capacity_ah * 3600 / HORIZON_S))

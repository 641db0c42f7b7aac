"""The charge voltage. Some chargers obey nothing else, so it must also be able to stop a charge."""

from operator import attrgetter
from statistics import fmean

from bmsd.charging.inverter.cycle import Cycle
from bmsd.charging.inverter.levels import Levels
from bmsd.charging.inverter.readings import BankReading
from bmsd.charging.inverter.status import Cause, Limit, Phase

FLOAT_RAMP_S = 1200.0
"""A step down would make some inverters discharge the bank into the grid."""
# For the same reason, a cell past its level lowers the voltage only this much for each volt,
_OVERSHOOT_GAIN = 0.25
# and no further below the pack's than this, for each cell.
_DEEPEST_BELOW_PACK_V = 0.03


def voltage_limit(
    levels: Levels, cycle: Cycle, bank: BankReading, charge: Limit, before: Limit | None
) -> Limit:
    series, packs = levels.series, bank.charging
    limits = [_of_phase(levels, cycle, bank)]
    if not bank.is_whole or any(pack.has_lost_cells for pack in packs):
        # Cells that cannot be seen get no absorption.
        cause = Cause.NO_CELLS if bank.is_whole else Cause.PACK_OFFLINE
        present_v = min(pack.voltage_v for pack in packs) - series * _DEEPEST_BELOW_PACK_V
        if before:
            present_v = min(present_v, before.value)
        limits.append(Limit(max(series * levels.float_v, present_v), cause))
    for pack in packs:
        # A BMS may ask for 0 V to say "stop", at which some inverters dump the battery.
        if pack.bms_voltage_v and pack.bms_voltage_v >= series * levels.mid_range_v:
            limits.append(Limit(pack.bms_voltage_v, Cause.BMS))
        room_v = levels.high_cell_v - pack.highest_cell_v
        limit_v = pack.voltage_v + series * max(
            room_v, _OVERSHOOT_GAIN * room_v, -_DEEPEST_BELOW_PACK_V
        )
        if before and before.cause == Cause.HIGH_CELL and pack.highest_cell_v > levels.absorption_v:
            # One step of the protocol's 0.1 V would go almost whole into this cell.
            limit_v = min(limit_v, before.value)
        # Far from full, a wide spread comes from a low cell, which needs the charge.
        if pack.highest_cell_v > levels.charge_taper_v:
            limits.append(Limit(limit_v, Cause.HIGH_CELL))
    if charge.value == 0 and charge.cause != Cause.HIGH_CELL:
        # Without its load, so that the limit follows neither a charge up nor a discharge down.
        rest_v = fmean(pack.voltage_v + series * pack.load_correction_v for pack in bank.packs)
        limits.append(Limit(rest_v, charge.cause))
    return min(limits, key=attrgetter("value"))


def _of_phase(levels: Levels, cycle: Cycle, bank: BankReading) -> Limit:
    ramp_s = max(cycle.since_full_s if cycle.phase == Phase.FLOAT else 0.0, bank.blind_s or 0.0)
    cell_v = levels.absorption_v
    cell_v -= (levels.absorption_v - levels.float_v) * min(ramp_s / FLOAT_RAMP_S, 1.0)
    is_floating = cycle.phase == Phase.FLOAT or bank.blind_s is not None
    return Limit(levels.series * cell_v, Cause.FLOAT if is_floating else Cause.ABSORPTION)

"""The charge cycle: bulk, absorption and float, the SOC target, and when a full charge is due."""

from typing import NamedTuple

from bmsd.charging.inverter.levels import Levels
from bmsd.charging.inverter.readings import BankReading, PackReading
from bmsd.charging.inverter.status import FullCharge, Phase

DAY_S = 86_400.0
NEVER_S = 1e9
# Inverters hold their voltage only this well, for each cell.
_VOLTAGE_TOLERANCE_V = 0.03
_TAIL_S = 120.0
REBULK_SOC_DROP = 0.1
_HOLD_SOC_DROP = 0.03
_GRID_CHARGE_SOC_RISE = 0.05
_UNBALANCED_SOC_SPREAD = 0.08
_NEARLY_FULL_SOC = 0.9
# A full charge that did not help is not asked for again at once.
_UNCERTAINTY_SPACING_S = DAY_S
_BALANCE_SPACING_S = 3 * DAY_S


class Cycle(NamedTuple):
    """All of it survives a restart."""

    phase: Phase = Phase.BULK
    absorbed_s: float = 0.0
    tail_s: float = 0.0
    since_full_s: float = NEVER_S
    full_soc: float = 1.0
    """The estimate when the last charge ended."""
    ended_unbalanced: bool = False
    ended_partly: bool = False
    """A pack was left behind: offline, or blocked by its BMS before it was full."""
    full_charge: FullCharge | None = None
    is_holding: bool = False
    is_low: bool = False
    """Below `grid_charge_below_soc`, or not yet well above it."""
    commanded_soc_target: float | None = None


def soc_target(levels: Levels, cycle: Cycle) -> float:
    return cycle.commanded_soc_target or levels.settings.soc_target


def advance(levels: Levels, cycle: Cycle, bank: BankReading, dt_s: float) -> Cycle:
    cycle = cycle._replace(since_full_s=min(cycle.since_full_s + dt_s, NEVER_S))
    if bank.blind_s is not None:
        return cycle._replace(tail_s=0.0)
    cycle = _advance_phase(levels, cycle, bank, dt_s)
    cycle = cycle._replace(full_charge=_full_charge_due(levels, cycle, bank))
    low_soc = levels.settings.grid_charge_below_soc
    return cycle._replace(
        is_holding=_is_holding(levels, cycle, bank),
        is_low=low_soc is not None and bank.soc < low_soc + _GRID_CHARGE_SOC_RISE * cycle.is_low,
    )


def _advance_phase(levels: Levels, cycle: Cycle, bank: BankReading, dt_s: float) -> Cycle:
    settings, packs = levels.settings, bank.charging
    highest_v = max(pack.lasting_highest_cell_v for pack in packs)
    has_sunk = all(p.highest_cell_v + p.load_correction_v < levels.rebulk_v for p in bank.packs)
    if cycle.phase == Phase.FLOAT:
        if has_sunk or cycle.full_charge or bank.soc < cycle.full_soc - REBULK_SOC_DROP:
            return cycle._replace(phase=Phase.BULK)
        return cycle
    # Many a BMS ends the charge itself, a little before bmsd would.
    if cycle.phase == Phase.ABSORPTION and all(pack.charge.is_blocked for pack in bank.packs):
        return _ended(levels, cycle, bank)
    reached_v = _absorption_v(levels, packs) - _VOLTAGE_TOLERANCE_V
    if highest_v < reached_v:
        # A cloud only pauses the absorption.
        phase = Phase.BULK if highest_v < (levels.float_v + levels.rebulk_v) / 2 else cycle.phase
        return cycle._replace(phase=phase, absorbed_s=cycle.absorbed_s * (not has_sunk), tail_s=0.0)
    # A strong current lifts the voltage long before the cells are full.
    if all(pack.highest_cell_v + pack.load_correction_v < reached_v for pack in packs):
        return cycle._replace(tail_s=0.0)

    is_tail = _is_balanced(levels, bank) and all(
        pack.current_a <= settings.tail_c_rate * pack.limits.capacity_ah
        and pack.highest_cell_v >= reached_v
        for pack in packs
    )
    absorbed_s, tail_s = cycle.absorbed_s + dt_s, cycle.tail_s + dt_s if is_tail else 0.0
    if tail_s < _TAIL_S and absorbed_s < settings.max_absorption_s:
        return cycle._replace(phase=Phase.ABSORPTION, absorbed_s=absorbed_s, tail_s=tail_s)
    return _ended(levels, cycle, bank)


def _is_balanced(levels: Levels, bank: BankReading) -> bool:
    spread_v = max(pack.highest_cell_v - pack.lowest_cell_v for pack in bank.charging)
    return spread_v <= levels.settings.balanced_spread_v


def _ended(levels: Levels, cycle: Cycle, bank: BankReading) -> Cycle:
    return cycle._replace(
        phase=Phase.FLOAT,
        absorbed_s=0.0,
        tail_s=0.0,
        since_full_s=0.0,
        full_soc=bank.soc,
        ended_unbalanced=not _is_balanced(levels, bank),
        ended_partly=not bank.is_whole
        or any(p.charge.is_blocked and p.highest_cell_v < levels.float_v for p in bank.packs),
        full_charge=None,
    )


def _absorption_v(levels: Levels, packs: tuple[PackReading, ...]) -> float:
    """A BMS that allows a little less must not keep the charge from ever ending."""
    allowed_v = [pack.bms_voltage_v / levels.series for pack in packs if pack.bms_voltage_v]
    lowest_v = min(levels.float_v + _VOLTAGE_TOLERANCE_V, levels.absorption_v)
    return max(min([levels.absorption_v, *allowed_v]), lowest_v)


def _full_charge_due(levels: Levels, cycle: Cycle, bank: BankReading) -> FullCharge | None:
    widest = levels.settings.full_charge_sigma
    # The band may narrow without a full charge: near empty, or when the SOC is set. It also does
    # on the way to full, which is no reason to stop short.
    has_narrowed = (
        bank.soc_sigma < 0.75 * widest and bank.soc < soc_target(levels, cycle) - 0.1
    ) or (bank.soc_sigma < widest / 4 and bank.soc < _NEARLY_FULL_SOC)
    if cycle.full_charge and not (cycle.full_charge == FullCharge.UNCERTAINTY and has_narrowed):
        return cycle.full_charge
    if bank.soc_sigma > widest and cycle.since_full_s >= _UNCERTAINTY_SPACING_S:
        return FullCharge.UNCERTAINTY
    has_drifted = any(pack.soc_spread > _UNBALANCED_SOC_SPREAD for pack in bank.packs)
    if (cycle.ended_unbalanced or has_drifted) and cycle.since_full_s >= _BALANCE_SPACING_S:
        return FullCharge.BALANCE
    return None


def _is_holding(levels: Levels, cycle: Cycle, bank: BankReading) -> bool:
    target = soc_target(levels, cycle)
    # Whatever the estimate says, a cell that is low gets its charge.
    is_low = any(p.lowest_cell_v + p.load_correction_v < levels.mid_range_v for p in bank.packs)
    if target == 1 or cycle.full_charge or is_low:
        return False
    return bank.soc >= target - _HOLD_SOC_DROP * cycle.is_holding

"""From the readings and the last decision to the next. Limits fall at once and rise slowly."""

from typing import NamedTuple

from bmsd.charging.inverter.alarms import conditions
from bmsd.charging.inverter.currents import charge_limit, discharge_limit
from bmsd.charging.inverter.cycle import REBULK_SOC_DROP, Cycle, advance, soc_target
from bmsd.charging.inverter.levels import Levels
from bmsd.charging.inverter.readings import BankReading
from bmsd.charging.inverter.status import Cause, InverterStatus, Limit, Phase
from bmsd.charging.inverter.voltage import voltage_limit

CHARGE_RISE_S = 120.0
"""From 0 to the user's limit."""
DISCHARGE_RISE_S = 30.0
_CELL_RISE_V_PER_S = 0.00025
# A limit that follows a measurement moves that measurement, a little later. So it rises ever more
# slowly, and stops short: the noise and the inverter's delay then fit into the remainder.
_MEASURED = frozenset({Cause.HIGH_CELL, Cause.LOW_CELL, Cause.MODEL, Cause.SHARING})
_SETTLING_S = 300.0
_SHORTFALL, _HIGH_CELL_SHORTFALL = 0.05, 0.15
_CELL_SHORTFALL_V = 0.003
_FULL_SOC_DROP = 0.01
_HIGHEST_SOC_BEFORE_FULL = 0.99


class Decision(NamedTuple):
    cycle: Cycle
    voltage: Limit
    charge: Limit
    discharge: Limit
    status: InverterStatus


def decide(
    levels: Levels, cycle: Cycle, last: Decision | None, bank: BankReading, dt_s: float
) -> Decision:
    """The first decision has no ramp: a low placeholder would raise an inverter's alarms."""
    settings = levels.settings
    cycle = advance(levels, cycle, bank, dt_s)
    charge = charge_limit(levels, bank, last and last.charge)
    if cycle.is_holding and charge.value > 0:
        charge = Limit(0.0, Cause.SOC_TARGET)
    discharge = discharge_limit(levels, bank, last and last.discharge)
    voltage = voltage_limit(levels, cycle, bank, charge, last and last.voltage)
    if last:
        charge = _ramp_current(last.charge, charge, settings.max_charge_a / CHARGE_RISE_S, dt_s)
        rise_a_per_s = settings.max_discharge_a / DISCHARGE_RISE_S
        discharge = _ramp_current(last.discharge, discharge, rise_a_per_s, dt_s)
        voltage = _ramp_voltage(last.voltage, voltage, levels.series, dt_s)

    alarms, warnings = conditions(bank, charge, discharge)
    wants_grid = cycle.is_low or (settings.full_charge_from_grid and bool(cycle.full_charge))
    phase = Phase.HOLD if cycle.is_holding else cycle.phase
    status = InverterStatus(
        phase=phase if bank.blind_s is None else Phase.BLIND,
        charge_voltage_v=round(voltage.value, 2),
        charge_voltage_cause=voltage.cause,
        charge_current_a=_tenths_below(charge.value),
        charge_current_cause=charge.cause,
        discharge_current_a=_tenths_below(discharge.value),
        discharge_current_cause=discharge.cause,
        discharge_voltage_v=round(levels.series * levels.empty_v, 2),
        soc=_sent_soc(cycle, bank.soc),
        soc_target=soc_target(levels, cycle),
        full_charge=cycle.full_charge,
        grid_charge=wants_grid and charge.value > 0,
        alarms=alarms,
        warnings=warnings,
    )
    return Decision(cycle, voltage, charge, discharge, status)


def on_stopping(status: InverterStatus, pack_v: float) -> InverterStatus:
    """The last word before silence: no charge, and the discharge as it was."""
    return status._replace(
        charge_voltage_v=min(status.charge_voltage_v, round(pack_v, 2)),
        charge_voltage_cause=Cause.STOPPING,
        charge_current_a=0.0,
        charge_current_cause=Cause.STOPPING,
        grid_charge=False,
    )


def _sent_soc(cycle: Cycle, soc: float) -> float:
    """Some inverters stop charging at 100%. From there, it returns to the estimate gradually."""
    if cycle.phase == Phase.FLOAT and not cycle.ended_partly:
        drop = cycle.full_soc - soc
        if drop <= _FULL_SOC_DROP:
            return 1.0
        soc += (1 - cycle.full_soc) * max(1 - drop / REBULK_SOC_DROP, 0.0)
    return min(soc, _HIGHEST_SOC_BEFORE_FULL)


def _ramp_current(before: Limit, target: Limit, rise_a_per_s: float, dt_s: float) -> Limit:
    if target.value <= before.value:
        return target
    if target.cause not in _MEASURED:
        return _risen(before, target, rise_a_per_s * dt_s)
    shortfall, reach = _SHORTFALL, 1.0
    # Only the highest cell answers so steeply that the approach must be slow.
    if target.cause == Cause.HIGH_CELL:
        shortfall, reach = _HIGH_CELL_SHORTFALL, min(dt_s / _SETTLING_S, 1.0)
    room_a = max((1 - shortfall) * target.value - before.value, 0.0)
    return Limit(before.value + min(room_a * reach, rise_a_per_s * dt_s), target.cause)


def _ramp_voltage(before: Limit, target: Limit, series: int, dt_s: float) -> Limit:
    if target.value <= before.value:
        return target
    most_v = series * _CELL_RISE_V_PER_S * dt_s
    if target.cause in (Cause.ABSORPTION, Cause.FLOAT, Cause.BMS, Cause.PACK_OFFLINE):
        return _risen(before, target, most_v)
    room_v = max(target.value - series * _CELL_SHORTFALL_V - before.value, 0.0)
    reach = min(dt_s / _SETTLING_S, 1.0) if target.cause == Cause.HIGH_CELL else 1.0
    return Limit(before.value + min(room_v * reach, most_v), target.cause)


def _risen(before: Limit, target: Limit, most: float) -> Limit:
    return (
        target if before.value + most >= target.value else Limit(before.value + most, Cause.RISING)
    )


def _tenths_below(current_a: float) -> float:
    return int(10 * current_a + 1e-6) / 10

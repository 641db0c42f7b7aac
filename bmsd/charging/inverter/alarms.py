"""Alarms and warnings. An alarm switches some inverters off, so most things only warn."""

from bmsd.charging.inverter.readings import BankReading
from bmsd.charging.inverter.status import Cause, Condition, Limit
from bmsd.sample import Alarm

_ALARM_ABOVE_MAX_V = 0.05
_OF_BMS: dict[str, Condition] = {
    Alarm.CELL_HIGH_VOLTAGE: Condition.HIGH_VOLTAGE,
    Alarm.HIGH_VOLTAGE: Condition.HIGH_VOLTAGE,
    Alarm.CELL_LOW_VOLTAGE: Condition.LOW_VOLTAGE,
    Alarm.LOW_VOLTAGE: Condition.LOW_VOLTAGE,
    Alarm.LOW_SOC: Condition.LOW_VOLTAGE,
    Alarm.HOT: Condition.HOT,
    Alarm.MOSFET_HOT: Condition.HOT,
    Alarm.COLD: Condition.COLD,
    Alarm.CHARGE_OVERCURRENT: Condition.CHARGE_OVERCURRENT,
    Alarm.DISCHARGE_OVERCURRENT: Condition.DISCHARGE_OVERCURRENT,
    Alarm.SHORT_CIRCUIT: Condition.SHORT_CIRCUIT,
    Alarm.IMBALANCE: Condition.IMBALANCE,
}
_OF_STOP = {
    Cause.COLD: Condition.COLD,
    Cause.HOT: Condition.HOT,
    Cause.LOW_CELL: Condition.LOW_VOLTAGE,
    Cause.NO_TEMPERATURE: Condition.INTERNAL,
    Cause.BLIND: Condition.INTERNAL,
}


def conditions(
    bank: BankReading, charge: Limit, discharge: Limit
) -> tuple[tuple[Condition, ...], tuple[Condition, ...]]:
    """The alarms, and the warnings, which include them."""
    trips = {_OF_BMS.get(name, Condition.INTERNAL) for p in bank.packs for name in p.bms_alarms}
    stops = [limit.cause for limit in (charge, discharge) if limit.value == 0]
    warnings = trips | {_OF_STOP[cause] for cause in stops if cause in _OF_STOP}
    if not bank.is_whole:
        warnings.add(Condition.INTERNAL)

    alarms = set()
    if discharge.value == 0:
        if discharge.cause == Cause.BMS:
            alarms |= trips
        # An empty bank only warns: an inverter that is off cannot charge it again.
        elif discharge.cause in (Cause.COLD, Cause.HOT, Cause.BLIND):
            alarms.add(_OF_STOP[discharge.cause])
    for pack in bank.packs:
        high_v, max_v = pack.lasting_highest_cell_v, pack.limits.max_cell_v
        if high_v > max_v:
            warnings.add(Condition.HIGH_VOLTAGE)
        # These two mean that the limits are being ignored.
        if bank.blind_s is None:
            if high_v > max_v + _ALARM_ABOVE_MAX_V and pack.charge.is_connected:
                alarms.add(Condition.HIGH_VOLTAGE)
            if pack.lowest_cell_v < pack.limits.min_cell_v and pack.discharge.is_connected:
                alarms.add(Condition.LOW_VOLTAGE)
    return tuple(sorted(alarms)), tuple(sorted(warnings | alarms))

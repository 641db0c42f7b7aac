"""The protection table. docs/charging.md shows it, and a test keeps the two in step."""

import math
from typing import NamedTuple

from bmsd.charging.limits import COLD_DERATING_K, HOT_DERATING_K, BatteryLimits, ChargeLimits

STRIKES = 2
"""A sensor that fails its check this many times in a row is faulty."""
SURGES = 3
"""A soft start that surges this many times in a row cannot be trusted."""
WARNING_DEBOUNCE_S = 2.0
"""A warning comes after this long, or after the rule's own debounce time if that is shorter."""
_YES = 0.5
_NEVER = math.nan


class Rule(NamedTuple):
    name: str
    quantity: str
    """The key of the value that it watches."""
    unit: str
    warn: float
    trip: float
    debounce_s: float
    """How long a level must be passed before the fault is raised."""
    recover: float
    recover_s: float
    """How long the value must be back inside `recover` before the fault ends."""
    latches: bool = False
    """With a charger, the fault stands until it is cleared."""
    falling: bool = False
    """Low values are the bad ones."""
    cuts_at_once: bool = True
    """The duty is 0 from the first sample past `trip`, before the debounce time is over."""


def _event(name: str, debounce_s: float = 0, recover_s: float = 0, latches: bool = False) -> Rule:
    """A rule for something that is either so or not. Its quantity has the same name."""
    warn = _YES if debounce_s > WARNING_DEBOUNCE_S else _NEVER
    return Rule(name, name, "", warn, _YES, debounce_s, _YES, recover_s, latches)


def _count(name: str, strikes: int) -> Rule:
    return Rule(name, name, "times", _YES, strikes - _YES, 0, _YES, 0, latches=True)


def battery_rules(limits: BatteryLimits) -> list[Rule]:
    """In force with or without a charger."""
    high_v, low_v, dead_v = limits.max_cell_v, limits.min_cell_v, limits.dead_cell_v
    charge_a, discharge_a = limits.max_charge_a, -limits.max_discharge_a
    hot_c, above_v = limits.max_temperature_c, limits.trip_above_max_v

    def overvoltage(name: str, quantity: str, cells: int) -> Rule:
        warn, trip = (high_v + above_v / 2) * cells, (high_v + above_v) * cells
        return Rule(name, quantity, "V", warn, trip, 3, high_v * cells, 5, latches=True)

    def undervoltage(name: str, quantity: str, cells: int) -> Rule:
        warn, trip, recover = low_v * cells, dead_v * cells, (dead_v + 0.1) * cells
        return Rule(name, quantity, "V", warn, trip, 3, recover, 5, falling=True)

    def overcurrent(name: str, trip: float) -> Rule:
        warn = 0.9 * trip
        return Rule(name, "current_a", "A", warn, trip, 3, warn, 5, latches=True, falling=trip < 0)

    return [
        overvoltage("pack_overvoltage", "voltage_v", limits.series),
        overvoltage("cell_overvoltage", "highest_cell_v", 1),
        undervoltage("pack_undervoltage", "voltage_v", limits.series),
        undervoltage("cell_undervoltage", "lowest_cell_v", 1),
        overcurrent("charge_overcurrent", charge_a),
        overcurrent("discharge_overcurrent", discharge_a),
        Rule("too_hot", "hottest_c", "°C", hot_c - 5, hot_c, 3, hot_c - 5, 5, latches=True),
        _event("stale"),
        _event("bad_samples", debounce_s=3, recover_s=1),
        _event("estimator_failed", recover_s=10),
    ]


def charger_rules(limits: ChargeLimits) -> list[Rule]:
    """In force only with a charger."""
    settings, battery = limits.settings, limits.battery
    hot_c, cold_c = battery.max_charge_temperature_c, battery.min_charge_temperature_c
    warm_c, cool_c = hot_c - HOT_DERATING_K, cold_c + COLD_DERATING_K
    stuck_s, floor_a = battery.stuck_s, limits.current_floor_a

    def budget(name: str, trip_ah: float) -> Rule:
        return Rule(name, name, "Ah", 0.9 * trip_ah, trip_ah, 0, 0, 0, latches=True)

    too_cold = Rule("too_cold_to_charge", "coldest_c", "°C", cool_c, cold_c, 3, cold_c + 3, 5)
    rules = [
        Rule("too_hot_to_charge", "hottest_c", "°C", warm_c, hot_c, 3, hot_c - 3, 5),
        too_cold._replace(falling=True),
        Rule("stuck_sensor", "frozen_s", "s", 0.8 * stuck_s, stuck_s, 0, 1, 0),
        _event("stuck_voltage"),
        _event("no_current", debounce_s=10, recover_s=30)._replace(cuts_at_once=False),
        _count("wrong_current_sign", STRIKES),
        _count("dead_current_sensor", STRIKES),
        _count("start_surges", SURGES),
        _event("output_failed", recover_s=3),
        budget("precharge_failed", 0.1 * battery.capacity_ah),
        budget("too_much_charge", limits.max_charge_ah),
    ]
    if not settings.other_chargers:
        stray = Rule("current_at_zero_duty", "idle_current_a", "A", floor_a, 2 * floor_a, 10, 0, 0)
        rules.append(stray._replace(latches=True, cuts_at_once=False))
    if not settings.without_temperature:
        rules.append(_event("no_temperature", debounce_s=3, recover_s=1))
    return rules

"""The protection table. docs/charging.md shows it, and a test keeps the two in step."""

import math
from typing import NamedTuple

from bmsd.protection.limits import BatteryLimits

WARNING_DEBOUNCE_S = 2.0
"""A warning comes after this long, or after the rule's own debounce time if that is shorter."""
_OVERDISCHARGED = 0.95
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


def event_rule(
    name: str, debounce_s: float = 0, recover_s: float = 0, latches: bool = False
) -> Rule:
    """A rule for something that is either so or not. Its quantity has the same name."""
    warn = _YES if debounce_s > WARNING_DEBOUNCE_S else _NEVER
    return Rule(name, name, "", warn, _YES, debounce_s, _YES, recover_s, latches)


def count_rule(name: str, strikes: int) -> Rule:
    return Rule(name, name, "times", _YES, strikes - _YES, 0, _YES, 0, latches=True)


def battery_rules(limits: BatteryLimits, has_charger: bool) -> list[Rule]:
    """In force with or without a charger."""
    high_v, low_v = limits.max_cell_v, limits.min_cell_v
    # A fault stops a charger, which an empty cell needs: there only a damaged cell trips.
    trip_v = limits.dead_cell_v if has_charger else _OVERDISCHARGED * low_v
    charge_a, discharge_a = limits.max_charge_a, -limits.max_discharge_a
    hot_c, above_v = limits.max_temperature_c, limits.trip_above_max_v

    def overvoltage(name: str, quantity: str, cells: int) -> Rule:
        warn, trip = (high_v + above_v / 2) * cells, (high_v + above_v) * cells
        return Rule(name, quantity, "V", warn, trip, 3, high_v * cells, 5, latches=True)

    def undervoltage(name: str, quantity: str, cells: int) -> Rule:
        warn, trip, recover = low_v * cells, trip_v * cells, (trip_v + 0.1) * cells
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
        event_rule("stale"),
        event_rule("bad_samples", debounce_s=3, recover_s=1),
        event_rule("estimator_failed", recover_s=10),
    ]

"""The rows that a charger adds to the protection table."""

from bmsd.charging.limits import ChargeLimits
from bmsd.protection.limits import COLD_DERATING_K, HOT_DERATING_K
from bmsd.protection.rules import Rule, count_rule, event_rule

STRIKES = 2
"""A sensor that fails its check this many times in a row is faulty."""
SURGES = 3
"""A soft start that surges this many times in a row cannot be trusted."""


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
        event_rule("stuck_voltage"),
        event_rule("no_current", debounce_s=10, recover_s=30)._replace(cuts_at_once=False),
        count_rule("wrong_current_sign", STRIKES),
        count_rule("dead_current_sensor", STRIKES),
        count_rule("start_surges", SURGES),
        event_rule("output_failed", recover_s=3),
        budget("precharge_failed", 0.1 * battery.capacity_ah),
        budget("too_much_charge", limits.max_charge_ah),
    ]
    if not settings.other_chargers:
        stray = Rule("current_at_zero_duty", "idle_current_a", "A", floor_a, 2 * floor_a, 10, 0, 0)
        rules.append(stray._replace(latches=True, cuts_at_once=False))
    if not settings.without_temperature:
        rules.append(event_rule("no_temperature", debounce_s=3, recover_s=1))
    return rules

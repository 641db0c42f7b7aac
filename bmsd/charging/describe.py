"""The limits in force, in words."""

import math
from collections.abc import Iterable

from bmsd.charging.limits import ChargeLimits
from bmsd.charging.rules import Rule


def describe(limits: ChargeLimits | None, rules: Iterable[Rule]) -> list[tuple[str, str]]:
    rows = _charge_rows(limits) if limits else []
    for rule in rules:
        if rule.unit in ("V", "A", "°C"):
            warn, trip, debounce, _ = rule_texts(rule)
            rows.append((rule.name, f"warns {warn}, trips {trip} for {debounce}"))
    return rows


def rule_texts(rule: Rule) -> tuple[str, str, str, str]:
    """Warning level, trip level, debounce time and recovery, with a charger."""

    def level(value: float, is_bad_side: bool = True) -> str:
        if math.isnan(value):
            return "–"
        if not rule.unit:
            return "yes" if is_bad_side else "no"
        if rule.unit == "times":
            return f"{math.ceil(value)}×"
        side = "below" if rule.falling == is_bad_side else "above"
        return f"{side} {value:.4g} {rule.unit}"

    recovery = "latches" if rule.latches else level(rule.recover, is_bad_side=False)
    if rule.recover_s and not rule.latches:
        recovery += f" for {rule.recover_s:g} s"
    return level(rule.warn), level(rule.trip), f"{rule.debounce_s:g} s", recovery


def _charge_rows(limits: ChargeLimits) -> list[tuple[str, str]]:
    settings = limits.settings
    end = f"{limits.tail_current_a:.3g} A at the charge voltage"
    if settings.profile == "five-stage":
        end = "the end of stage 5"
    if settings.soc_target < 1:
        end = f"SOC {settings.soc_target:g} (earlier while σ is wide), or {end}"
    precharge = f"{limits.precharge_current_a:.3g} A below {limits.precharge_cell_v:g} V a cell"
    return [
        ("charge", f"{settings.profile}, {settings.current_a:g} A up to {limits.voltage_v:g} V"),
        ("precharge", precharge),
        ("end of charge", end),
        ("restart", f"after SOC has fallen by {settings.restart_drop:g}"),
        ("longest charge", f"{limits.max_time_h:.3g} h, {limits.max_charge_ah:.4g} Ah"),
    ]

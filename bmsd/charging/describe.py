"""The limits in force, in words."""

from collections.abc import Iterable

from bmsd.charging.limits import ChargeLimits
from bmsd.protection.rules import Rule


def describe(limits: ChargeLimits | None, rules: Iterable[Rule]) -> list[tuple[str, str]]:
    rows = _charge_rows(limits) if limits else []
    for rule in rules:
        if rule.unit in ("V", "A", "°C"):
            side = "below" if rule.falling else "above"
            warn, trip = (f"{side} {level:.4g} {rule.unit}" for level in (rule.warn, rule.trip))
            rows.append((rule.name, f"warns {warn}, trips {trip} for {rule.debounce_s:g} s"))
    return rows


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
        ("converter", f"at most {limits.max_converter_a:.4g} A with the loads, as estimated"),
        ("worst surge", _worst_surge(limits)),
    ]


def _worst_surge(limits: ChargeLimits) -> str:
    empty_v = limits.battery.min_cell_v * limits.battery.series
    span_v = limits.voltage_v - empty_v
    surge_a = max(limits.worst_surge_a(empty_v + span_v * step / 50) for step in range(51))
    return (
        f"{surge_a:.0f} A until the next sample, if the supply jumps from"
        f" {limits.weakest_supply_v:.3g} to {limits.strongest_supply_v:.3g} V (supply_tolerance)"
        f" and the loop has {1000 * limits.min_loop_ohm:.3g} mΩ (min_loop_ohm);"
        " the converter must limit its own current"
    )

"""The battery as Home Assistant entities: what each shows of the state message, and how."""

from typing import Any

from bmsd.charging.inverter.settings import LOWEST_SOC_TARGET, InverterSettings
from bmsd.charging.settings import ChargerSettings
from bmsd.publish.topics import Topics

Entity = dict[str, Any]

_DIAGNOSTIC = {"entity_category": "diagnostic"}
_TOTAL = {"state_class": "total_increasing"}
_CELL_VOLTAGES = "value_json.cells.voltage_v"


def entities(
    topics: Topics,
    series: int,
    charger: ChargerSettings | None,
    commands: bool,
    inverter: InverterSettings | None = None,
    is_bank: bool = False,
) -> dict[str, Entity]:
    """A bank of packs has no cells, BMS or SOC to set: its packs have."""
    chosen, prefix = _battery(), topics.command_prefix
    if not is_bank:
        chosen |= _bms() | (_cells(series) if series > 1 else {})
    if charger:
        chosen |= _charger()
    if inverter:
        chosen |= _inverter()
    if commands and not is_bank:
        chosen |= _soc_control(prefix)
    if commands and inverter:
        chosen |= _inverter_controls(prefix, inverter)
    if commands and charger:
        chosen |= _charger_controls(prefix, charger)
    return chosen


def _if_given(field: str, expression: str = "", and_if: str = "") -> str:
    """None is unknown. An entity that outlives its part of the message must log no error."""
    part, dot, _ = field.partition(".")
    value = f"value_json.{field}"
    conditions = [f"value_json.{part} is defined"] if dot else []
    conditions.append(and_if or f"{value} is not none")
    return f"{{{{ {expression or value} if {' and '.join(conditions)} else none }}}}"


def _rounded(field: str, digits: int, scale: str = "") -> str:
    """Rounding keeps Home Assistant from recording a new value every second."""
    return _if_given(field, f"(value_json.{field}{scale}) | round({digits})")


def _sensor(name: str, template: str, unit: str, device_class: str = "", **options: Any) -> Entity:
    return {
        "platform": "sensor",
        "name": name,
        "value_template": template,
        "unit_of_measurement": unit,
        "state_class": "measurement",
        **({"device_class": device_class} if device_class else {}),
        **options,
    }


def _text(name: str, template: str, **options: Any) -> Entity:
    return {"platform": "sensor", "name": name, "value_template": template, **options}


def _on_off(field: str) -> str:
    return _if_given(field, f"('ON' if value_json.{field} else 'OFF')", and_if="true")


def _listed(field: str) -> str:
    # A state may have at most 255 characters.
    return f"{{{{ (value_json.{field} | join(', '))[:255] or 'clear' }}}}"


def _battery() -> dict[str, Entity]:
    return {
        "soc": _sensor("State of charge", _rounded("soc", 1, " * 100"), "%", "battery"),
        "soc_uncertainty": _sensor(
            "State of charge uncertainty (2σ)",
            _rounded("soc_sigma", 1, " * 200"),
            "%",
            icon="mdi:plus-minus",
        ),
        "voltage": _sensor(
            "Voltage", _rounded("voltage_v", 3), "V", "voltage", suggested_display_precision=2
        ),
        "current": _sensor("Current", _rounded("current_a", 2), "A", "current"),
        "power": _sensor("Power", _rounded("power_w", 1), "W", "power"),
        "temperature": _sensor("Temperature", _rounded("temperature_c", 1), "°C", "temperature"),
        "soh": _sensor(
            "State of health", _rounded("health.soh", 1, " * 100"), "%", icon="mdi:battery-heart"
        ),
        "capacity": _sensor("Capacity", _rounded("health.capacity_ah", 2), "Ah", **_DIAGNOSTIC),
        "resistance": _sensor(
            "Resistance", _rounded("health.resistance_ohm", 1, " * 1000"), "mΩ", **_DIAGNOSTIC
        ),
        "remaining_charge": _sensor("Remaining charge", _rounded("health.remaining_ah", 2), "Ah"),
        "remaining_energy": _sensor(
            "Remaining energy", _rounded("health.remaining_wh", 1), "Wh", "energy_storage"
        ),
        "time_to_empty": _sensor(
            "Time to empty", _rounded("health.time_to_empty_s", 0, " / 60"), "min", "duration"
        ),
        "time_to_full": _sensor(
            "Time to full", _rounded("health.time_to_full_s", 0, " / 60"), "min", "duration"
        ),
        "energy_in": _sensor(
            "Energy in", _rounded("health.energy_in_wh", 4, " / 1000"), "kWh", "energy", **_TOTAL
        ),
        "energy_out": _sensor(
            "Energy out", _rounded("health.energy_out_wh", 4, " / 1000"), "kWh", "energy", **_TOTAL
        ),
        "last_full_charge": _text(
            "Last full charge",
            _if_given("usage.last_full_time", "value_json.usage.last_full_time | as_datetime"),
            device_class="timestamp",
            icon="mdi:battery-check",
        ),
        "cycles": _text(
            "Cycles", _rounded("usage.cycles", 1), icon="mdi:sync", **_TOTAL, **_DIAGNOSTIC
        ),
        "problem": {
            "platform": "binary_sensor",
            "name": "Problem",
            "device_class": "problem",
            "value_template": _on_off("faults"),
        },
        "faults": _text("Faults", _listed("faults"), icon="mdi:alert-octagon-outline"),
        "warnings": _text("Warnings", _listed("warnings"), icon="mdi:alert-outline", **_DIAGNOSTIC),
    }


def _bms() -> dict[str, Entity]:
    soc = _rounded("bms.soc", 1, " * 100")
    return {"bms_soc": _sensor("BMS state of charge", soc, "%", icon="mdi:battery-sync")}


def _cells(series: int) -> dict[str, Entity]:
    def volts(
        name: str, expression: str, unit: str = "V", cells: int = 1, **options: Any
    ) -> Entity:
        digits = 3 if unit == "V" else 0
        are_measured = f"{_CELL_VOLTAGES} | count >= {cells}"
        template = _if_given("cells.voltage_v", f"({expression}) | round({digits})", are_measured)
        return _sensor(
            name, template, unit, "voltage", suggested_display_precision=digits, **options
        )

    lowest, highest = f"({_CELL_VOLTAGES} | min)", f"({_CELL_VOLTAGES} | max)"
    imbalance = _rounded("cells.imbalance", 1, " * 100")
    each = {
        f"cell_{number}_voltage": volts(
            f"Cell {number} voltage",
            f"{_CELL_VOLTAGES}[{number - 1}]",
            cells=number,
            enabled_by_default=False,
            **_DIAGNOSTIC,
        )
        for number in range(1, series + 1)
    }
    return {
        "imbalance": _sensor("Cell imbalance", imbalance, "%", **_DIAGNOSTIC),
        "weakest_cell": _text("Weakest cell", _if_given("cells.weakest"), **_DIAGNOSTIC),
        "lowest_cell_voltage": volts("Lowest cell voltage", lowest),
        "highest_cell_voltage": volts("Highest cell voltage", highest),
        "cell_voltage_spread": volts("Cell voltage spread", f"({highest} - {lowest}) * 1000", "mV"),
        **each,
    }


def _charger() -> dict[str, Entity]:
    duty = _rounded("charger.duty", 1, " * 100")
    return {
        "charge_phase": _text("Charge phase", _if_given("charger.phase"), icon="mdi:ev-station"),
        "duty": _sensor("Charger duty", duty, "%", **_DIAGNOSTIC),
    }


def _inverter() -> dict[str, Entity]:
    chosen = {
        "inverter_phase": _text("Inverter phase", _if_given("inverter.phase"), icon="mdi:sine-wave")
    }
    for limit, unit, device_class, digits in (
        ("charge_voltage", "V", "voltage", 2),
        ("charge_current", "A", "current", 1),
        ("discharge_current", "A", "current", 1),
    ):
        name = f"{limit.replace('_', ' ').capitalize()} limit"
        value = _rounded(f"inverter.{limit}_{unit.lower()}", digits)
        cause = _if_given(f"inverter.{limit}_cause")
        chosen[f"{limit}_limit"] = _sensor(
            name, value, unit, device_class, suggested_display_precision=digits
        )
        chosen[f"{limit}_cause"] = _text(f"{name} cause", cause, **_DIAGNOSTIC)
    return chosen


def _number(name: str, topic: str, template: str, most: float, step: float) -> Entity:
    return {
        "platform": "number",
        "name": name,
        "command_topic": topic,
        "value_template": template,
        "min": 0,
        "max": most,
        "step": step,
        "mode": "box",
    }


def _percent(name: str, topic: str, field: str, most: float, digits: int = 6) -> Entity:
    return _number(name, topic, _rounded(field, digits, " * 100"), round(100 * most, 6), 1) | {
        "unit_of_measurement": "%",
        "command_template": "{{ (value / 100) | round(8) }}",
    }


def _switch(name: str, topic: str, template: str) -> Entity:
    return {"platform": "switch", "name": name, "command_topic": topic, "value_template": template}


def _soc_control(prefix: str) -> dict[str, Entity]:
    number = _percent("Set state of charge", prefix + "soc", "soc", 1.0, digits=0)
    return {"set_soc": number | {"entity_category": "config"}}


def _inverter_controls(prefix: str, inverter: InverterSettings) -> dict[str, Entity]:
    topic = prefix + "soc_target"
    target = _percent("Charge target", topic, "inverter.soc_target", inverter.soc_target)
    return {
        "soc_target": target | {"min": round(100 * LOWEST_SOC_TARGET)},
        "full_charge": _switch(
            "Full charge", prefix + "full_charge", _on_off("inverter.full_charge")
        ),
    }


def _charger_controls(prefix: str, charger: ChargerSettings) -> dict[str, Entity]:
    limit = _if_given("charger.current_limit_a")
    current = _number("Charge current", prefix + "current_limit", limit, charger.current_a, 0.01)
    return {
        "charger": _switch("Charger", prefix + "charger", _on_off("charger.enabled")),
        "soc_target": _percent(
            "Charge target", prefix + "soc_target", "charger.soc_target", charger.soc_target
        ),
        "current_limit": current | {"unit_of_measurement": "A", "device_class": "current"},
        "clear_faults": {
            "platform": "button",
            "name": "Clear faults",
            "command_topic": prefix + "clear_faults",
            "entity_category": "config",
        },
    }

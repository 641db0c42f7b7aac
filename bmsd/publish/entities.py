"""The battery as Home Assistant entities: what each shows of the state message, and how."""

from typing import Any

from bmsd.charging.settings import ChargerSettings
from bmsd.publish.topics import Topics

Entity = dict[str, Any]

_DIAGNOSTIC = {"entity_category": "diagnostic"}
_TOTAL = {"state_class": "total_increasing"}
_HAS_CELLS = "value_json.cells is defined"


def entities(
    topics: Topics, series: int, charger: ChargerSettings | None, commands: bool
) -> dict[str, Entity]:
    chosen = _battery()
    if series > 1:
        chosen |= _cells()
    if charger:
        chosen |= _charger()
    if commands:
        chosen |= _controls(topics.command_prefix, charger)
    return chosen


def _rounded(field: str, digits: int, scale: str = "", given: str = "") -> str:
    """Rounding keeps Home Assistant from recording a new value every second. None is unknown."""
    value = f"value_json.{field}"
    given = given or f"{value} is not none"
    return f"{{{{ ({value}{scale}) | round({digits}) if {given} else none }}}}"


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


def _text(name: str, expression: str, **options: Any) -> Entity:
    return {
        "platform": "sensor",
        "name": name,
        "value_template": f"{{{{ {expression} }}}}",
    } | options


def _on_off(condition: str) -> str:
    return f"{{{{ 'ON' if {condition} else 'OFF' }}}}"


def _listed(field: str) -> str:
    # A state may have at most 255 characters.
    return f"(value_json.{field} | join(', '))[:255] or 'clear'"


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
        "problem": {
            "platform": "binary_sensor",
            "name": "Problem",
            "device_class": "problem",
            "value_template": _on_off("value_json.faults"),
        },
        "faults": _text("Faults", _listed("faults"), icon="mdi:alert-octagon-outline"),
        "warnings": _text("Warnings", _listed("warnings"), icon="mdi:alert-outline", **_DIAGNOSTIC),
    }


def _cells() -> dict[str, Entity]:
    imbalance = _rounded("cells.imbalance", 1, " * 100", given=_HAS_CELLS)
    weakest = f"value_json.cells.weakest if {_HAS_CELLS} else none"
    return {
        "imbalance": _sensor("Cell imbalance", imbalance, "%", **_DIAGNOSTIC),
        "weakest_cell": _text("Weakest cell", weakest, **_DIAGNOSTIC),
    }


def _charger() -> dict[str, Entity]:
    duty = _rounded("charger.duty", 1, " * 100")
    return {
        "charge_phase": _text("Charge phase", "value_json.charger.phase", icon="mdi:ev-station"),
        "duty": _sensor("Charger duty", duty, "%", **_DIAGNOSTIC),
    }


def _controls(prefix: str, charger: ChargerSettings | None) -> dict[str, Entity]:
    def number(name: str, command: str, template: str, most: float, step: float) -> Entity:
        return {
            "platform": "number",
            "name": name,
            "command_topic": prefix + command,
            "value_template": template,
            "min": 0,
            "max": most,
            "step": step,
            "mode": "box",
        }

    def percent(name: str, command: str, field: str, most: float) -> Entity:
        return number(name, command, _rounded(field, 6, " * 100"), round(100 * most, 6), 1) | {
            "unit_of_measurement": "%",
            "command_template": "{{ (value / 100) | round(8) }}",
        }

    controls = {
        "set_soc": percent("Set state of charge", "soc", "soc", 1.0)
        | {"value_template": _rounded("soc", 0, " * 100"), "entity_category": "config"},
    }
    if charger is None:
        return controls
    limit = "{{ value_json.charger.current_limit_a }}"
    return controls | {
        "charger": {
            "platform": "switch",
            "name": "Charger",
            "command_topic": prefix + "charger",
            "value_template": _on_off("value_json.charger.enabled"),
        },
        "soc_target": percent(
            "Charge target", "soc_target", "charger.soc_target", charger.soc_target
        ),
        "current_limit": number("Charge current", "current_limit", limit, charger.current_a, 0.01)
        | {"unit_of_measurement": "A", "device_class": "current"},
        "clear_faults": {
            "platform": "button",
            "name": "Clear faults",
            "command_topic": prefix + "clear_faults",
            "entity_category": "config",
        },
    }

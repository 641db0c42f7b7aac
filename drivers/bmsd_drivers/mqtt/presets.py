"""Where well-known programs publish a battery's readings, below a prefix."""

from collections.abc import Callable
from typing import NamedTuple

from bmsd.sample import Alarm
from bmsd.settings import Table
from bmsd_drivers.channels import COLDEST_C, HOTTEST_C

_VENUS_ALARMS = {
    "HighCellVoltage": Alarm.CELL_HIGH_VOLTAGE,
    "LowCellVoltage": Alarm.CELL_LOW_VOLTAGE,
    "HighVoltage": Alarm.HIGH_VOLTAGE,
    "LowVoltage": Alarm.LOW_VOLTAGE,
    "HighTemperature": Alarm.HOT,
    "LowTemperature": Alarm.COLD,
    "HighChargeCurrent": Alarm.CHARGE_OVERCURRENT,
    "HighDischargeCurrent": Alarm.DISCHARGE_OVERCURRENT,
    "CellImbalance": Alarm.IMBALANCE,
    "LowSoc": Alarm.LOW_SOC,
    "InternalFailure": Alarm.INTERNAL,
}
# Venus OS has three levels: 1 only warns.
_VENUS_ALARM_LEVEL = 2


class Preset(NamedTuple):
    keys: Table
    """As they would stand in `[source]`."""
    cell: Callable[[int], Table]
    """By the cell's number, from 1."""


def _sensor(table: Table) -> Table:
    """An empty socket reads far out of range, such as −200 °C."""
    return {**table, "min": COLDEST_C, "max": HOTTEST_C}


def _esphome_jk(prefix: str) -> Preset:
    def at(name: str, kind: str = "sensor") -> Table:
        return {"topic": f"{prefix}/{kind}/{name}/state"}

    keys = {
        "current_a": at("current"),
        "voltage_v": at("total_voltage"),
        "temperature_c": [_sensor(at(f"temperature_sensor_{n}")) for n in range(1, 5)],
        "bms_soc_percent": at("state_of_charge"),
        "bms_allows_charge": at("charging", "binary_sensor"),
        "bms_allows_discharge": at("discharging", "binary_sensor"),
        "bms_alarms": {Alarm.OTHER.value: at("errors_bitmask")},
    }
    return Preset(keys, lambda number: at(f"cell_voltage_{number}"))


def _batmon(prefix: str) -> Preset:
    def at(path: str) -> Table:
        return {"topic": f"{prefix}/{path}"}

    keys = {
        "current_a": at("soc/current"),
        "voltage_v": at("soc/total_voltage"),
        # Further numbers are the MOSFETs or the air on several kinds of BMS.
        "temperature_c": [_sensor(at(f"temperatures/{n}")) for n in (1, 2)],
        "bms_soc_percent": at("soc/soc_percent"),
        "bms_allows_charge": at("switch/charge"),
        "bms_allows_discharge": at("switch/discharge"),
        "bms_alarms": {Alarm.OTHER.value: at("problem")},
    }
    return Preset(keys, lambda number: at(f"cell_voltages/{number}"))


def _venus(prefix: str) -> Preset:
    def at(path: str) -> Table:
        return {"topic": f"{prefix}/{path}", "field": "value"}

    keys = {
        "current_a": at("Dc/0/Current"),
        "voltage_v": at("Dc/0/Voltage"),
        "temperature_c": [_sensor(at("Dc/0/Temperature"))],
        "bms_soc_percent": at("Soc"),
        "bms_allows_charge": at("Io/AllowToCharge"),
        "bms_allows_discharge": at("Io/AllowToDischarge"),
        "bms_charge_voltage_limit_v": at("Info/MaxChargeVoltage"),
        "bms_charge_current_limit_a": at("Info/MaxChargeCurrent"),
        "bms_discharge_current_limit_a": at("Info/MaxDischargeCurrent"),
        "bms_alarms": {
            alarm.value: at(f"Alarms/{path}") | {"gain": 1 / _VENUS_ALARM_LEVEL}
            for path, alarm in _VENUS_ALARMS.items()
        },
    }
    return Preset(keys, lambda number: at(f"Voltages/Cell{number}"))


PRESETS = {"esphome-jk": _esphome_jk, "batmon": _batmon, "venus": _venus}


def spellings(preset: str | None, prefix: str, topic: str) -> list[str]:
    """Many ESPHome configurations put the node's name before each sensor's."""
    parts = topic.removeprefix(f"{prefix}/").split("/")
    if preset != "esphome-jk" or not topic.startswith(f"{prefix}/") or len(parts) != 3:
        return [topic]
    kind, name, end = parts
    return [topic, f"{prefix}/{kind}/{prefix.rpartition('/')[2]}_{name}/{end}"]

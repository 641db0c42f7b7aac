"""The charger's limits: the settings, filled in from the battery and checked against each other."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from bmsd.cell.battery import Battery
from bmsd.charging.settings import ChargerSettings
from bmsd.errors import require
from bmsd.protection.limits import BatteryLimits

DIODE_V = 0.7
"""The most that the converter's freewheel diode drops."""
SURGE = 1.5
"""A current this many times `current_a` cuts the duty at once."""
_HIGHEST_C_RATE = 5.0
# The best power cells have about this resistance for each ampere-hour.
_LEAST_CELL_OHM_AH = 0.02
# Converter and wires. Those for a high current are thicker.
_LEAST_WIRING_OHM = 0.02
_LEAST_WIRING_DROP_V = 0.06
MOST_WIRING_DROP_V = 1.0
# Inductance times frequency: 4 µH at 25 kHz.
_LEAST_INDUCTOR_OHM = 0.1


class _Chemistry(NamedTuple):
    precharge_v: float
    taper_v: float


_CHEMISTRIES = {
    "nmc": _Chemistry(3.0, taper_v=0.02),
    # LFP's voltage shoots up at the end of a charge, so its current must fall earlier.
    "lfp": _Chemistry(2.5, taper_v=0.08),
}


@dataclass(frozen=True)
class ChargeLimits:
    settings: ChargerSettings
    battery: BatteryLimits
    voltage_v: float
    taper_v: float
    """The current falls from `current_a` to 0 over this last stretch below `voltage_v`."""
    tail_current_a: float
    precharge_cell_v: float
    precharge_current_a: float
    max_time_h: float
    max_charge_ah: float
    surge_a: float
    """A battery current above this cuts the duty at once."""
    max_converter_a: float
    min_loop_ohm: float
    min_pack_ohm: float
    min_wiring_ohm: float
    """The converter's and the wires' part of `min_loop_ohm`."""
    max_wiring_ohm: float
    """A higher slope of drive over current is that of discontinuous conduction."""
    current_floor_a: float
    weakest_supply_v: float
    strongest_supply_v: float

    def lowest_supply_v(self, battery_v: float) -> float:
        """Below this the converter cannot reach the battery's voltage."""
        return (battery_v + DIODE_V) / self.settings.max_duty - DIODE_V

    def highest_duty(self, battery_v: float, drop_v: float, supply_v: float) -> float:
        """What `supply_v` needs to overcome the battery and the wiring's `drop_v`."""
        return min((battery_v + drop_v + DIODE_V) / (supply_v + DIODE_V), self.settings.max_duty)

    def worst_surge_a(self, battery_v: float) -> float:
        """The strongest supply meets the duty for the weakest, across the least resistance."""
        duty = self.highest_duty(battery_v, MOST_WIRING_DROP_V, self.weakest_supply_v)
        return (duty * self.strongest_supply_v - battery_v) / self.min_loop_ohm

    def safe_duty(self, battery_v: float) -> float:
        """Below this not even the strongest supply makes a continuous current."""
        return battery_v / self.strongest_supply_v

    def most_current_a(self, duty: float, battery_v: float) -> float:
        """Up to `safe_duty`: what the smallest inductor gives in discontinuous conduction."""
        supply_v = self.strongest_supply_v
        if not 0 < battery_v < supply_v or duty > self.safe_duty(battery_v):
            return math.inf
        return duty**2 * supply_v * (supply_v - battery_v) / (2 * _LEAST_INDUCTOR_OHM * battery_v)


def charge_limits(
    battery: Battery, charger: ChargerSettings, protected: BatteryLimits
) -> ChargeLimits:
    chemistry = _CHEMISTRIES[battery.cell.chemistry]
    capacity_ah, current_a = battery.capacity_ah, charger.current_a
    least_pack_ohm = _LEAST_CELL_OHM_AH * battery.series / capacity_ah
    least_wiring_ohm = min(_LEAST_WIRING_OHM, _LEAST_WIRING_DROP_V / current_a)
    limits = ChargeLimits(
        settings=charger,
        battery=protected,
        voltage_v=charger.voltage_v or protected.max_cell_v * battery.series,
        taper_v=chemistry.taper_v * battery.series,
        tail_current_a=charger.tail_current_a or min(capacity_ah / 20, current_a / 4),
        precharge_cell_v=chemistry.precharge_v,
        precharge_current_a=charger.precharge_current_a or min(capacity_ah / 10, current_a),
        max_time_h=charger.max_time_h or 2 + 3 * capacity_ah / current_a,
        max_charge_ah=charger.max_charge_ah or 1.3 * capacity_ah,
        surge_a=min(SURGE * current_a, protected.max_charge_a),
        max_converter_a=charger.max_converter_a or 2 * current_a,
        min_loop_ohm=charger.min_loop_ohm or least_wiring_ohm + least_pack_ohm,
        min_pack_ohm=least_pack_ohm,
        min_wiring_ohm=charger.min_loop_ohm / 2 if charger.min_loop_ohm else least_wiring_ohm,
        max_wiring_ohm=min(MOST_WIRING_DROP_V, battery.max_v / 8) / current_a,
        current_floor_a=charger.current_floor_a
        or min(max(0.03 * capacity_ah, current_a / 10), current_a / 4),
        weakest_supply_v=(1 - charger.supply_tolerance) * charger.supply_v,
        strongest_supply_v=(1 + charger.supply_tolerance) * charger.supply_v,
    )
    _check_voltages(limits)
    _check_currents(limits)
    require(
        charger.restart_drop < charger.soc_target,
        "[charger] restart_drop: not below soc_target, so no charge would ever restart; lower it",
    )
    return limits


def _check_voltages(limits: ChargeLimits) -> None:
    series, voltage_v = limits.battery.series, limits.voltage_v
    highest_v = limits.battery.max_cell_v * series
    require(
        voltage_v <= highest_v + 1e-9,
        f"[charger] voltage_v: {voltage_v:g} V is above the {highest_v:g} V that"
        f" {series} cell(s) in series allow; lower it",
    )
    lowest_v = max(limits.precharge_cell_v + 0.3, limits.battery.min_cell_v) * series
    require(
        voltage_v > lowest_v,
        f"[charger] voltage_v: {voltage_v:g} V would leave {series} cell(s) in series empty;"
        f" give the whole pack's voltage, above {lowest_v:g} V",
    )
    needed_v = limits.lowest_supply_v(voltage_v)
    require(
        limits.settings.supply_v >= needed_v,
        f"[charger] supply_v: a buck converter cannot make {voltage_v:g} V from"
        f" {limits.settings.supply_v:g} V; use a supply above {needed_v:.1f} V",
    )


def _check_currents(limits: ChargeLimits) -> None:
    current_a, battery = limits.settings.current_a, limits.battery
    require(
        current_a <= _HIGHEST_C_RATE * battery.capacity_ah,
        f"[charger] current_a: {current_a:g} A is over {_HIGHEST_C_RATE:g} C for"
        f" {battery.capacity_ah:g} Ah; check its unit, the capacity and the parallel count",
    )
    require(
        1.2 * current_a <= battery.max_charge_a + 1e-9,
        f"[charger] current_a: {current_a:g} A leaves no room below [protection] max_charge_a;"
        f" lower it to {battery.max_charge_a / 1.2:.3g} A",
    )
    require(
        limits.max_converter_a >= 1.1 * current_a - 1e-9,
        f"[charger] max_converter_a: leaves no room to regulate {current_a:g} A; raise it to"
        f" {1.1 * current_a:.4g} A, or lower current_a",
    )
    for key, value_a, most_a in (
        ("tail_current_a", limits.tail_current_a, current_a / 2),
        ("precharge_current_a", limits.precharge_current_a, current_a),
        ("current_floor_a", limits.current_floor_a, current_a / 2),
    ):
        require(
            value_a <= most_a,
            f"[charger] {key}: too high for a current_a of {current_a:g} A;"
            f" lower it to {most_a:g} A",
        )

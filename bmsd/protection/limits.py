"""The battery's limits: the settings, filled in from the cell and checked against each other."""

from dataclasses import dataclass
from typing import NamedTuple

from bmsd.cell.battery import Battery
from bmsd.errors import require
from bmsd.protection.settings import ProtectionSettings

COLD_DERATING_K = 10.0
HOT_DERATING_K = 5.0
_LEAST_DERATED_SHARE = 0.2
_TRIP_ABOVE_MAX_V = 0.05
# Only small cells are built for the C-rates below. A large one bears about this for a pulse.
_LARGE_CELL_C_RATE = 3.0
_SMALL_CELL_MOST_A = 120.0


class _Chemistry(NamedTuple):
    dead_v: float
    pulse_c_rate: float
    pulse_above_max_v: float
    """What a short pulse of braking current may add to a full cell."""


_CHEMISTRIES = {
    "nmc": _Chemistry(2.0, pulse_c_rate=10, pulse_above_max_v=0.05),
    "lfp": _Chemistry(1.5, pulse_c_rate=20, pulse_above_max_v=0.15),
}


@dataclass(frozen=True)
class BatteryLimits:
    series: int
    capacity_ah: float
    max_cell_v: float
    trip_above_max_v: float
    min_cell_v: float
    dead_cell_v: float
    """Below this a cell may be damaged, and is not charged at all."""
    max_charge_a: float
    max_discharge_a: float
    max_temperature_c: float
    min_charge_temperature_c: float
    max_charge_temperature_c: float
    stuck_s: float

    def derating(self, coldest_c: float, hottest_c: float) -> float:
        """The share of the charge current that these temperatures allow; 1 if they are NaN."""
        room = min(
            (coldest_c - self.min_charge_temperature_c) / COLD_DERATING_K,
            (self.max_charge_temperature_c - hottest_c) / HOT_DERATING_K,
        )
        if room < 0:
            return 0.0
        return _LEAST_DERATED_SHARE + (1 - _LEAST_DERATED_SHARE) * room if room < 1 else 1.0


def battery_limits(
    battery: Battery,
    protection: ProtectionSettings,
    surge_a: float = 0.0,
    is_only_charger: bool = False,
) -> BatteryLimits:
    """`surge_a` is the most that bmsd's own charger may give."""
    cell, chemistry = battery.cell, _CHEMISTRIES[battery.cell.chemistry]
    small_cell_a = min(chemistry.pulse_c_rate * cell.capacity_ah, _SMALL_CELL_MOST_A)
    pulse_a = max(small_cell_a, _LARGE_CELL_C_RATE * cell.capacity_ah) * battery.parallel
    max_charge_a, trip_above_max_v = max(pulse_a, surge_a), chemistry.pulse_above_max_v
    if is_only_charger:
        max_charge_a, trip_above_max_v = surge_a, _TRIP_ABOVE_MAX_V
    limits = BatteryLimits(
        series=battery.series,
        capacity_ah=battery.capacity_ah,
        max_cell_v=protection.max_cell_v or cell.max_v,
        trip_above_max_v=trip_above_max_v,
        min_cell_v=protection.min_cell_v or cell.min_v,
        dead_cell_v=min(chemistry.dead_v, 0.8 * cell.min_v),
        max_charge_a=protection.max_charge_a or max_charge_a,
        max_discharge_a=protection.max_discharge_a or pulse_a,
        max_temperature_c=protection.max_temperature_c,
        min_charge_temperature_c=protection.min_charge_temperature_c,
        max_charge_temperature_c=protection.max_charge_temperature_c
        or min(45.0, protection.max_temperature_c),
        stuck_s=protection.stuck_s,
    )
    require(
        limits.max_cell_v <= cell.max_v,
        f"[protection] max_cell_v: above the cell's own {cell.max_v:g} V; lower it",
    )
    require(
        limits.min_cell_v >= cell.min_v,
        f"[protection] min_cell_v: below the cell's own {cell.min_v:g} V; raise it",
    )
    require(
        limits.min_cell_v < limits.max_cell_v,
        f"[protection] min_cell_v ({limits.min_cell_v:g} V) must be below"
        f" max_cell_v ({limits.max_cell_v:g} V)",
    )
    require(
        limits.max_charge_temperature_c <= limits.max_temperature_c,
        "[protection] max_charge_temperature_c: above max_temperature_c; lower it",
    )
    require(
        limits.min_charge_temperature_c + 10 <= limits.max_charge_temperature_c,
        "[protection] min_charge_temperature_c must be at least 10 K below"
        f" max_charge_temperature_c ({limits.max_charge_temperature_c:g} °C)",
    )
    return limits

"""What the limits are worked out from. NaN stands for a temperature that is missing."""

from typing import NamedTuple

from bmsd.protection.limits import BatteryLimits

# What a large cell's voltage moves by at 1 C. It need only be roughly right.
_CELL_V_PER_C = 0.1
_LARGEST_LOAD_CORRECTION_V = 0.03


class Direction(NamedTuple):
    """One pack's part in charging, or in discharging. Currents are magnitudes."""

    rated_a: float | None
    """The user's limit for this pack."""
    bms_a: float | None
    model_a: float
    recent_a: float
    """Its mean current when the bank last flowed this way."""
    is_blocked: bool
    """Its BMS forbids this direction."""
    leaks: bool
    """Current flowed all the same: the ban is a request, not an open switch."""

    @property
    def is_connected(self) -> bool:
        return self.leaks or not self.is_blocked


class PackReading(NamedTuple):
    limits: BatteryLimits
    current_a: float
    voltage_v: float
    highest_cell_v: float
    lowest_cell_v: float
    """Like `lasting_*`, the milder of the last two samples: one glitch must not cut a house off."""
    lasting_highest_cell_v: float
    has_lost_cells: bool
    """It gave cell voltages and has stopped; the extremes keep their distance from the mean."""
    coldest_c: float
    hottest_c: float
    lasting_coldest_c: float
    lasting_hottest_c: float
    bms_voltage_v: float | None
    bms_alarms: tuple[str, ...]
    soc_spread: float
    """The fullest cell's SOC less the emptiest's."""
    charge: Direction
    discharge: Direction

    @property
    def load_correction_v(self) -> float:
        """Added to a cell's voltage, it gives about that without the present current."""
        correction_v = -_CELL_V_PER_C * self.current_a / self.limits.capacity_ah
        return max(-_LARGEST_LOAD_CORRECTION_V, min(correction_v, _LARGEST_LOAD_CORRECTION_V))


class BankReading(NamedTuple):
    packs: tuple[PackReading, ...]
    """Those that are online; while none is, the last that were."""
    blind_s: float | None
    """For how long no pack has been online."""
    is_whole: bool
    """Every pack is among `packs`."""
    installed_ah: float
    soc: float
    soc_sigma: float

    @property
    def charging(self) -> tuple[PackReading, ...]:
        """The packs that a charge would reach; all, if it would reach none."""
        return tuple(pack for pack in self.packs if pack.charge.is_connected) or self.packs

"""A cell's voltage levels: the settings, filled in by chemistry and checked against each other."""

from dataclasses import dataclass
from typing import NamedTuple

from bmsd.charging.inverter.settings import InverterSettings
from bmsd.errors import require
from bmsd.protection.limits import BatteryLimits

_LEAST_HEADROOM_V = 0.03
_TAPER_BELOW_ABSORPTION_V = 0.05
_STOP_ABOVE_ABSORPTION_V = 0.1
_REBULK_BELOW_FLOAT_V = 0.09
_LEAST_DISCHARGE_TAPER_V = 0.1


class _Chemistry(NamedTuple):
    absorption_v: float
    float_v: float
    mid_range_v: float
    discharge_taper_v: float
    empty_v: float


_CHEMISTRIES = {
    "lfp": _Chemistry(3.45, 3.375, 3.2, 3.1, 2.8),
    "nmc": _Chemistry(4.1, 4.05, 3.55, 3.4, 3.2),
}


@dataclass(frozen=True)
class Levels:
    """Voltages are those of one cell, from the top down."""

    settings: InverterSettings
    series: int
    charge_stop_v: float
    """The highest cell takes no current here."""
    high_cell_v: float
    """The charge voltage comes down to keep the highest cell here."""
    absorption_v: float
    charge_taper_v: float
    float_v: float
    rebulk_v: float
    mid_range_v: float
    """At rest, a cell above this is far from empty."""
    discharge_taper_v: float
    empty_v: float


def cell_levels(settings: InverterSettings, chemistry: str, packs: list[BatteryLimits]) -> Levels:
    usual = _CHEMISTRIES[chemistry]
    max_v = min(pack.max_cell_v for pack in packs)
    min_v = max(pack.min_cell_v for pack in packs)
    highest_v = round(max_v - _LEAST_HEADROOM_V, 6)
    absorption_v = settings.absorption_cell_v or min(usual.absorption_v, highest_v)
    float_v = settings.float_cell_v or min(usual.float_v, absorption_v)
    empty_v = settings.empty_cell_v or max(usual.empty_v, min_v + _LEAST_HEADROOM_V)
    discharge_taper_v = max(usual.discharge_taper_v, empty_v + _LEAST_DISCHARGE_TAPER_V)
    mid_range_v = max(usual.mid_range_v, discharge_taper_v)
    require(
        absorption_v <= highest_v,
        f"[inverter] absorption_cell_v: is of one cell, which may reach {max_v:g} V;"
        f" leave room for the highest cell with {highest_v:g} or less",
    )
    require(
        float_v <= absorption_v,
        f"[inverter] float_cell_v: is of one cell, and at most absorption's {absorption_v:g} V",
    )
    require(
        empty_v >= min_v, f"[inverter] empty_cell_v: below the cell's own {min_v:g} V; raise it"
    )
    require(
        float_v > mid_range_v,
        f"[inverter] a cell floats at {float_v:g} V, but counts as low below {mid_range_v:g} V;"
        " raise absorption_cell_v or float_cell_v, or lower empty_cell_v",
    )
    require(
        (settings.grid_charge_below_soc or 0) <= settings.soc_target - 0.1,
        "[inverter] grid_charge_below_soc: must be at least 0.1 below soc_target",
    )
    headroom_v = min(_STOP_ABOVE_ABSORPTION_V, (max_v - absorption_v) * 2 / 3)
    return Levels(
        settings=settings,
        series=packs[0].series,
        charge_stop_v=absorption_v + headroom_v,
        high_cell_v=absorption_v + 0.7 * headroom_v,
        absorption_v=absorption_v,
        charge_taper_v=absorption_v - _TAPER_BELOW_ABSORPTION_V,
        float_v=float_v,
        rebulk_v=float_v - _REBULK_BELOW_FLOAT_V,
        mid_range_v=mid_range_v,
        discharge_taper_v=discharge_taper_v,
        empty_v=empty_v,
    )

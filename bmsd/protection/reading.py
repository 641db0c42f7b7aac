"""A raw sample as protection needs it. NaN stands for whatever is missing or not a number."""

import math
from typing import NamedTuple

from bmsd.sample import Sample

LONGEST_STEP_S = 5.0
"""A charger cannot be regulated, nor its charge counted, across a longer step."""
_ABSURD = 1e6


class Reading(NamedTuple):
    dt_s: float
    current_a: float
    voltage_v: float
    lowest_cell_v: float
    highest_cell_v: float
    coldest_c: float
    hottest_c: float
    supply_v: float
    has_temperature: bool
    """There is a temperature, and every sensor gave one."""
    is_sound: bool
    """Time, current and every voltage in the sample are numbers, and no cell is missing."""


def read(sample: Sample, dt_s: float, cells: int) -> Reading:
    """`cells` is how many cell voltages a sound sample has."""
    current_a, voltage_v = _number(sample.current_a), _number(sample.voltage_v)
    supply_v = _number(sample.supply_v)
    lowest_v, highest_v, all_cells = _extremes(sample.cell_voltages_v)
    temperatures_c = sample.temperatures_c
    if sample.temperature_c is not None:
        temperatures_c = (*temperatures_c, sample.temperature_c)
    coldest_c, hottest_c, all_temperatures = _extremes(temperatures_c)
    is_sound = (
        math.isfinite(sample.time_s + current_a + voltage_v)
        and (sample.supply_v is None or not math.isnan(supply_v))
        and (not cells or (all_cells and len(sample.cell_voltages_v) == cells))
    )
    return Reading(
        dt_s,
        current_a,
        voltage_v,
        lowest_v,
        highest_v,
        coldest_c,
        hottest_c,
        supply_v,
        all_temperatures,
        is_sound,
    )


def _number(value: float | None) -> float:
    return value if value is not None and -_ABSURD < value < _ABSURD else math.nan


def _extremes(values: tuple[float, ...]) -> tuple[float, float, bool]:
    """The lowest and highest number, and whether there are values and all are numbers."""
    numbers = [value for value in values if -_ABSURD < value < _ABSURD]
    if not numbers:
        return math.nan, math.nan, False
    return min(numbers), max(numbers), len(numbers) == len(values)

"""Keeps impossible samples from the estimator, and finds the time step."""

import math
from collections import Counter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.battery import Battery
from bmsd.pipeline.gaps import LASTING_SAMPLES, Timeline, steady
from bmsd.sample import Sample
from bmsd.sample_block import SampleBlock

_WILD_C_RATE = 30.0
_IMPOSSIBLE_C_RATE = 500.0
_POSSIBLE_TEMPERATURE_C = (-60.0, 150.0)


class Screened(NamedTuple):
    sample: Sample
    """Without the optional readings that cannot be right."""
    dt_s: float
    is_gap: bool


class Screen:
    def __init__(self, battery: Battery, counters: Counter[str]) -> None:
        self._battery = battery
        self._counters = counters
        self._usual_v = (0.6 * battery.min_v, 1.15 * battery.max_v)
        self._possible_v = (0.2 * battery.min_v, 1.5 * battery.max_v)
        self._capacity_ah = battery.capacity_ah
        self.timeline = Timeline()
        self._wild_run = 0
        self.last_rejection = ""

    def check(self, sample: Sample) -> Screened | None:
        """None rejects the sample; `last_rejection` then says why."""
        if sample.after_gap:
            self.timeline.note_gap()
        if not (self._has_believable_values(sample) and self._has_usable_time(sample.time_s)):
            return None
        dt_s, is_gap = self.timeline.advance(sample.time_s)
        if is_gap:
            self._counters["gaps"] += 1
        return Screened(self._without_bad_extras(sample), dt_s, is_gap)

    def ordinary(self, block: SampleBlock) -> NDArray[np.bool_]:
        """The rows that `check` would pass whole and as no gap, after a row that it passed so."""
        (low_v, high_v), (coldest_c, hottest_c) = self._usual_v, _POSSIBLE_TEMPERATURE_C
        rows = steady(block.time_s) & ~block.after_gap
        rows &= np.abs(block.current_a) / self._capacity_ah < _WILD_C_RATE
        rows &= (low_v < block.voltage_v) & (block.voltage_v < high_v)
        rows &= ~((block.temperature_c <= coldest_c) | (block.temperature_c >= hottest_c))
        if not np.isnan(block.cell_voltages_v).all():
            series, (low_v, high_v) = self._battery.series, self._possible_v
            scaled_v = block.cell_voltages_v * series
            rows &= ((low_v < scaled_v) & (scaled_v < high_v)).all(axis=1)
            rows &= scaled_v.shape[1] == series
        return rows

    def _has_believable_values(self, sample: Sample) -> bool:
        c_rate, voltage_v = abs(sample.current_a) / self._capacity_ah, sample.voltage_v
        if c_rate < _WILD_C_RATE and self._usual_v[0] < voltage_v < self._usual_v[1]:
            self._wild_run = 0
            return True
        if not self._possible_v[0] < voltage_v < self._possible_v[1]:
            return self._reject(
                "rejected_impossible",
                f"{voltage_v:g} V is impossible for {self._battery.series} cell(s) in series;"
                " check the unit and the series count",
            )
        if not c_rate < _IMPOSSIBLE_C_RATE:
            return self._reject(
                "rejected_impossible",
                f"{sample.current_a:g} A is impossible for {self._capacity_ah:g} Ah;"
                " check the unit, the capacity and the parallel count",
            )
        self._wild_run += 1
        return self._wild_run >= LASTING_SAMPLES or self._reject(
            "rejected_wild", f"{sample.current_a:g} A at {voltage_v:g} V is far out of range"
        )

    def _has_usable_time(self, time_s: float) -> bool:
        if not math.isfinite(time_s):
            return self._reject("rejected_time", "the time is not a number")
        return self.timeline.admits(time_s) or self._reject(
            "rejected_time", "the time did not advance"
        )

    def _without_bad_extras(self, sample: Sample) -> Sample:
        coldest_c, hottest_c = _POSSIBLE_TEMPERATURE_C
        if sample.temperature_c is not None and not coldest_c < sample.temperature_c < hottest_c:
            self._counters["ignored_temperatures"] += 1
            sample = sample._replace(temperature_c=None)
        if cells_v := sample.cell_voltages_v:
            series = self._battery.series
            low_v, high_v = self._possible_v
            if len(cells_v) != series or not all(low_v < v * series < high_v for v in cells_v):
                self._counters["ignored_cell_voltages"] += 1
                sample = sample._replace(cell_voltages_v=())
        return sample

    def _reject(self, counter: str, reason: str) -> bool:
        self._counters[counter] += 1
        self.last_rejection = reason
        return False

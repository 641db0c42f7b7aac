"""Whether a log's numbers suit the size of the battery."""

from collections.abc import Iterator, Mapping

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.logs.blocks import Block, size
from bmsd.logs.columns.units import unit_flag
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes
from bmsd.pipeline.gaps import LONGEST_STEP_S

# Short enough that a small offset of the current sensor never adds up to a capacity.
_RECENT_S = 2 * 86_400
# So many of the longest steps keep the exponential within a float.
_STEPS_AT_ONCE = 8192
_MOST_ONE_WAY_SOC = 2.0
_HIGHEST_C_RATE = 30.0
_LOWEST_C_RATE = 0.004
"""What a peak of 4 C becomes when kW are taken for W."""
_STILL_SOC = 0.02
_BMS_STEP_SOC, _BMS_SWING_SOC = 0.1, 0.1
"""A larger step is the BMS resetting its count; a smaller swing shows nothing."""
_ROWS_TO_JUDGE_VOLTAGE = 10_000


class OneWayCharge:
    """The most net charge that moved in any recent stretch."""

    def __init__(self) -> None:
        self.most = 0.0
        self._recent = 0.0

    def add(self, charge: Floats, dt_s: Floats) -> None:
        for first in range(0, len(charge), _STEPS_AT_ONCE):
            part = slice(first, first + _STEPS_AT_ONCE)
            weight = np.exp(np.cumsum(np.minimum(dt_s[part], LONGEST_STEP_S)) / _RECENT_S)
            recent = (self._recent + np.cumsum(charge[part] * weight)) / weight
            self._recent = float(recent[-1])
            self.most = max(self.most, float(np.abs(recent).max()))


def check_scale(
    blocks: Iterator[Block], battery: Battery, assumed: Mapping[str, str], notes: Notes
) -> Iterator[Block]:
    """Pass the blocks on, and stop where the battery contradicts a unit that was `assumed`."""
    sizes = _Sizes(battery)

    def refuse(findings: Iterator[tuple[str, tuple[str, ...], str]]) -> None:
        for cause, quantities, battery_flags in findings:
            if suspects := [name for name in quantities if name in assumed]:
                units = " and ".join(f"the {name} in {assumed[name]}" for name in suspects)
                raise notes.error(
                    f"with {units}, which the log does not state, {cause}; give "
                    f"{' or '.join(map(unit_flag, suspects))}, or check {battery_flags}"
                )

    for block in blocks:
        sizes.add(block)
        refuse(sizes.findings(is_complete=False))
        yield block
    refuse(sizes.findings(is_complete=True))


class _Sizes:
    def __init__(self, battery: Battery) -> None:
        self._battery = battery
        self._rows, self._last_s = 0, np.inf
        self._one_way_ah = OneWayCharge()
        self._moved_ah = self._peak_a = self._typical_v = 0.0
        self._has_possible_voltage = False
        self._bms_soc, self._voltage_v = _Drift(), _Drift()

    def add(self, block: Block) -> None:
        current_a, voltage_v, battery = block["current"], block["voltage"], self._battery
        dt_s = np.diff(block["time"], prepend=self._last_s).clip(0) * ~block["gap"]
        self._rows, self._last_s = self._rows + size(block), float(block["time"][-1])
        # A lone wild reading is a glitch, for the pipeline to screen out.
        flowing_a = np.abs(current_a[current_a != 0])
        if len(flowing_a) > 2 or not self._peak_a:
            peak_a = np.percentile(flowing_a, 95, method="lower") if len(flowing_a) else 0
            self._peak_a = max(self._peak_a, float(peak_a))
        charge_ah = current_a.clip(-10 * self._peak_a, 10 * self._peak_a) * dt_s / 3600
        self._one_way_ah.add(charge_ah, dt_s)
        self._moved_ah += float(np.abs(charge_ah).sum())
        possible = (0.2 * battery.min_v < voltage_v) & (voltage_v < 1.5 * battery.max_v)
        self._has_possible_voltage |= bool(possible.any())
        self._typical_v = float(np.median(voltage_v))
        steady = np.abs(np.diff(current_a)) < 0.1 * np.abs(current_a[1:])
        steady &= (dt_s[1:] > 0) & possible[1:] & possible[:-1]
        self._voltage_v.add(np.diff(voltage_v)[steady])
        if "bms_soc" in block:
            change = np.diff(block["bms_soc"])
            self._bms_soc.add(change[(np.abs(change) <= _BMS_STEP_SOC) & (dt_s[1:] > 0)])

    def findings(self, is_complete: bool) -> Iterator[tuple[str, tuple[str, ...], str]]:
        """What cannot be, the quantities whose unit would explain it, and the flags that would."""
        battery, peak_a = self._battery, self._peak_a
        capacity_ah, size_flags = battery.capacity_ah, "--capacity-ah and --parallel"
        if not self._has_possible_voltage:
            if is_complete or self._rows > _ROWS_TO_JUDGE_VOLTAGE:
                cause = f"{self._typical_v:.4g} V is impossible for {battery.series} cell(s)"
                yield f"{cause} in series", ("voltage",), "--series"
            return
        if peak_a > _HIGHEST_C_RATE * capacity_ah:
            cause = f"{peak_a:.4g} A is too much for {capacity_ah:g} Ah"
            yield cause, ("current", "power"), size_flags
        if (one_way_ah := self._one_way_ah.most) > _MOST_ONE_WAY_SOC * capacity_ah:
            cause = f"{one_way_ah:,.1f} Ah flow one way through {capacity_ah:g} Ah"
            yield cause, ("current", "power", "time"), size_flags
        if not is_complete:
            return
        if 0 < peak_a < _LOWEST_C_RATE * capacity_ah:
            cause = f"hardly more than {peak_a:.2g} A ever flows, in {capacity_ah:g} Ah"
            yield cause, ("power",), size_flags
        moved_soc = self._moved_ah / capacity_ah
        flow = f"while only {self._moved_ah:.3g} of {capacity_ah:g} Ah flow"
        run_v, run_soc = self._voltage_v.farthest, self._bms_soc.farthest
        if run_v > 0.4 * (battery.max_v - battery.min_v) and moved_soc < _STILL_SOC:
            yield f"the voltage runs {run_v:.3g} V {flow}", ("power", "time"), size_flags
        # The nearest wrong unit, minutes for seconds, is 60 times off.
        if run_soc > _BMS_SWING_SOC and 0 < moved_soc < run_soc / 20:
            cause = f"the BMS's SOC moves {100 * run_soc:.0f} points {flow}"
            yield cause, ("power", "time"), size_flags


class _Drift:
    """How far a sum of changes ever got from its start."""

    def __init__(self) -> None:
        self.farthest = self._sum = 0.0

    def add(self, changes: Floats) -> None:
        sums = np.cumsum(np.append(self._sum, changes))
        self._sum, self.farthest = float(sums[-1]), max(self.farthest, float(np.abs(sums).max()))

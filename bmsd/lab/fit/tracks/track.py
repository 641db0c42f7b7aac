"""A log as the fit sees it: steps of about a second or more, with the charge counted."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.interface import Array
from bmsd.cell.parameters import REFERENCE_C
from bmsd.logs.log import Log

Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

UNLOGGED_SOC = 0.005
"""A gap over which the logger's counter moves by this much hides a load."""
MAX_RELAXATION_V = 0.4
JUMP_C, SLOW_C = 0.1, 0.15
USUAL_OHM_AH = 0.08
SETTLING_S = 600.0
"""How long the state of the RC branches stays unknown after a hidden load."""


@dataclass(frozen=True)
class Track:
    """One cell's values. Each step's current has flowed for its `dt_s`."""

    name: str
    dt_s: Array
    current_a: Array
    voltage_v: Array
    temperature_c: Array
    soc: Array
    """Counted from an arbitrary level until the track is anchored."""
    used: Mask
    """False where the model's state is unknown."""
    after_gap: Mask
    lost: Mask
    """An unknown charge passed in this step."""
    has_temperature: bool
    felt_the_cell: bool
    """The temperature is that of a sensor on the cell."""
    soc_error: Array | None = None
    """One σ of the error that a correction of the current sensor may have left in `soc`."""

    @property
    def time_s(self) -> Array:
        return np.cumsum(self.dt_s)

    @property
    def active_s(self) -> Array:
        """The time so far in which the sensor read anything but 0, and so had its offset."""
        return np.cumsum(self.dt_s * (self.current_a != 0))

    @property
    def travel_soc(self) -> Array:
        """The charge counted so far in either direction."""
        return np.cumsum(np.abs(np.diff(self.soc, prepend=self.soc[0])))

    def part(self, steps: slice) -> "Track":
        arrays = {key: value[steps] for key, value in vars(self).items() if np.ndim(value)}
        return replace(self, **arrays)


def lag(exponent: Array, target: Array, start: float = 0.0) -> Array:
    """A first-order lag: each step leaves exp(−exponent) of the distance to its target."""
    kept = np.exp(-exponent)
    value: Array = (1 - kept) * target
    value[:1] += kept[:1] * start
    # A prefix scan: each pass doubles the number of steps that an element has absorbed.
    shift = 1
    while shift < len(value) and kept[shift:].max() > 1e-12:
        value[shift:] += kept[shift:] * value[:-shift]
        kept[shift:] *= kept[:-shift].copy()
        shift *= 2
    return value


def make_track(
    log: Log,
    capacity_ah: float,
    series: int = 1,
    parallel: int = 1,
    temperature_c: float | None = None,
) -> Track:
    """`temperature_c` stands in where the log has none."""
    dt_s = np.diff(log.time_s, prepend=log.time_s[0])
    current_a = np.where(log.after_gap, 0.0, log.current_a / parallel)
    moved_ah = current_a * dt_s / 3600
    hidden = np.zeros(len(dt_s), bool)
    lost = log.after_gap
    if log.counter_ah is not None:
        counted_ah = np.diff(log.counter_ah, prepend=log.counter_ah[0]) / parallel
        if _agree(counted_ah[~log.after_gap], moved_ah[~log.after_gap], capacity_ah):
            hidden = log.after_gap & (np.abs(counted_ah) > UNLOGGED_SOC * capacity_ah)
            # A counter that stood still while the voltage leapt was not running either.
            leap_v = np.abs(np.diff(log.voltage_v, prepend=log.voltage_v[0])) / series
            lost = log.after_gap & ~hidden & (leap_v > MAX_RELAXATION_V)
            moved_ah = counted_ah
            current_a[hidden] = moved_ah[hidden] * 3600 / dt_s[hidden]

    long = dt_s >= 0.5
    second = np.floor(log.time_s - log.time_s[0] - 1e-6)
    is_last = long | np.append(long[1:], True) | (np.diff(second, append=np.inf) > 0)
    is_last[0] = True
    ends = np.flatnonzero(is_last)
    starts = np.append(0, ends[:-1] + 1)
    # The first sample has no duration, but its voltage shows where the log starts.
    weights = np.maximum(dt_s, 1e-9)
    step_s = np.add.reduceat(weights, starts)

    def mean(values: Array) -> Array:
        means: Array = np.add.reduceat(values * weights, starts) / step_s
        return means

    time_s = log.time_s[ends]
    upset_s = np.maximum.accumulate(np.where((hidden | lost)[ends], time_s, -np.inf))
    stand_in_c = REFERENCE_C if temperature_c is None else temperature_c
    measured_c = log.temperature_c
    return Track(
        name=log.name,
        dt_s=step_s,
        current_a=mean(current_a),
        voltage_v=mean(log.voltage_v) / series,
        temperature_c=np.full(len(ends), stand_in_c) if measured_c is None else mean(measured_c),
        soc=np.cumsum(moved_ah)[ends] / capacity_ah,
        used=time_s - upset_s > SETTLING_S,
        after_gap=log.after_gap[ends],
        lost=lost[ends],
        has_temperature=measured_c is not None or temperature_c is not None,
        felt_the_cell=log.temperature_kind == "cell",
    )


def _agree(counted_ah: Array, moved_ah: Array, capacity_ah: float) -> bool:
    """Whether the logger's counter tells the same story as its current."""
    drift_ah = np.abs(np.cumsum(counted_ah - moved_ah)).max(initial=0)
    jump_ah = np.abs(counted_ah - moved_ah).max(initial=0)
    return bool(drift_ah <= 0.05 * np.abs(moved_ah).sum() and jump_ah < 0.1 * capacity_ah)


def activity_c(track: Track, capacity_ah: float, memory_s: float = 200.0) -> Array:
    """The recent mean size of the C-rate."""
    return lag(track.dt_s / memory_s, np.abs(track.current_a) / capacity_ah)


def is_dynamic(track: Track, capacity_ah: float, jumps: int = 200) -> bool:
    """Whether the current keeps changing, as in real use."""
    return int((np.abs(np.diff(track.current_a)) > JUMP_C * capacity_ah).sum()) >= jumps


def is_slow(track: Track, capacity_ah: float) -> bool:
    """Whether it is a low-current OCV test."""
    return bool(activity_c(track, capacity_ah).max() < SLOW_C and np.ptp(track.soc) > 0.5)


def step_resistance_ohm(track: Track, capacity_ah: float, jump_c: float = JUMP_C) -> float:
    """A rough resistance from the jumps in current; 0 if there are none."""
    jumps_a = np.diff(track.current_a)
    clear = (np.abs(jumps_a) > jump_c * capacity_ah) & track.used[1:]
    ratios = np.diff(track.voltage_v)[clear] / jumps_a[clear]
    return max(0.0, float(np.median(ratios))) if len(ratios) >= 3 else 0.0


def unloaded_v(track: Track, capacity_ah: float) -> Array:
    """The voltage less its ohmic drop."""
    ohm = step_resistance_ohm(track, capacity_ah) or USUAL_OHM_AH / capacity_ah
    return track.voltage_v - track.current_a * ohm


def reaches_empty(track: Track, capacity_ah: float, empty_v: float, below_soc: float = 0.5) -> bool:
    # In the cold, or under a heavy load, the voltage collapses with charge to spare.
    mild = (track.temperature_c > 15) & (activity_c(track, capacity_ah, 600.0) < 1.2)
    low = (unloaded_v(track, capacity_ah) < empty_v) & (track.soc < below_soc)
    return bool((mild & low & track.used).any())


def holds_a_charge(tracks: Iterable[Track]) -> bool:
    """Whether some log regains half of the capacity, which regeneration never does."""
    return any((track.soc - np.minimum.accumulate(track.soc)).max() > 0.5 for track in tracks)

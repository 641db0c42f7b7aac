"""Logs whose count of charge cannot be taken at its word.

At C/20, a few milliamperes of sensor offset are several percent of the charge, and such tests often
come from a sister cell. Left as they are, the fit would explain the difference by hysteresis and
slow polarisation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bmsd.cell.interface import Array
from bmsd.lab.fit.tracks.cycles import GAIN_SIGMA
from bmsd.lab.fit.tracks.track import Track, is_slow, reaches_empty

COUNT_SPREAD, OFFSET_SPREAD_C = 0.05, 0.001
FULL_SOC = 0.995
SLOW_GAIN_SOC = (0.0, 0.03)
"""How much deeper than a working load a slow test drains the same cell."""


def match_depths(tracks: Sequence[Track], capacity_ah: float, empty_v: float) -> list[Track]:
    """Stretch each slow test to be empty about where the working logs are: a start for `refine`."""
    drained = [i for i, track in enumerate(tracks) if reaches_empty(track, capacity_ah, empty_v)]
    slow = [index for index in drained if is_slow(tracks[index], capacity_ah)]
    working = [1 - tracks[index].soc.min() for index in drained if index not in slow]
    matched = list(tracks)
    for index in slow if working else ():
        drawn = 1 - tracks[index].soc
        depth = drawn.max().clip(*np.add(max(working), SLOW_GAIN_SOC))
        matched[index] = replace(tracks[index], soc=1 - drawn * depth / drawn.max())
    return matched


def find_count_errors(tracks: Sequence[Track], capacity_ah: float) -> list[tuple[int, Array]]:
    """The ways in which logs may have miscounted: a track, and one spread of its SOC."""
    slow = {i: track for i, track in enumerate(tracks) if is_slow(track, capacity_ah)}
    # Some log must keep its count, or the fit would stretch all of them to the typical curve.
    working = any(track.soc.min() < 0.5 for i, track in enumerate(tracks) if i not in slow)
    charges = {index for index, track in slow.items() if track.soc[0] < 0.5}
    errors: list[tuple[int, Array]] = []
    for index, track in enumerate(tracks):
        if index not in slow:
            errors += [(index, error) for error in _sensor_errors(track)]
            continue
        errors += [(index, COUNT_SPREAD * leg) for leg in _loose_legs(track.soc)]
        if working or (index in charges and len(charges) < len(slow)):
            errors.append((index, COUNT_SPREAD * (1 - track.soc)))
    return errors


def _loose_legs(soc: Array) -> Iterator[Array]:
    """A leg that lies beyond the lowest point and stops short of full has nothing to pin it."""
    lowest = int(soc.argmin())
    for leg in (slice(lowest, None), slice(lowest, None, -1)):
        if soc[lowest] + 0.2 < soc[leg].max() < FULL_SOC < soc.max():
            rise = np.zeros(len(soc))
            rise[leg] = soc[leg] - soc[lowest]
            yield rise


def _sensor_errors(track: Track) -> Iterator[Array]:
    """Beyond the first and the last full charge, days of cycling show the sensor's errors."""
    if track.soc_error is not None:
        yield track.soc_error
    pins = np.flatnonzero(track.soc > FULL_SOC) if track.soc.max() > FULL_SOC else [0]
    hours, travel_soc = (
        total - total.clip(total[pins[0]], total[pins[-1]])
        for total in (track.active_s / 3600, track.travel_soc)
    )
    if np.ptp(hours) > 24 and np.ptp(travel_soc) > 3 * np.ptp(track.soc[hours != 0]):
        yield OFFSET_SPREAD_C * hours
        yield GAIN_SIGMA * travel_soc

"""The charge that may have passed while nothing was logged."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array
from bmsd.lab.fit.tracks.track import Mask, Track, unloaded_v

LOAD_MEMORY_S = 3600.0
"""After this long, the load at a gap's edges says nothing of the load within it."""
SMALL_GAP_SOC = 0.01
"""A gap whose charge has a smaller σ is counted across."""
LEAP_V = 0.1
"""A larger change of the unloaded voltage shows a charge that the gap's length may not."""
QUIET_SHARE = 0.3
"""Of the log's usual load: with less at an edge, the logger may go off and on with the load."""
IDLE_C, LEVEL_V = 0.01, 0.003


class Gaps(NamedTuple):
    """One value for each step of a track."""

    variance: Array
    """Of the SOC that the step hides."""
    is_large: Mask
    is_loaded: Mask
    """Large, and with a load at both edges."""


def fill_gaps(track: Track, capacity_ah: float) -> tuple[Track, Gaps]:
    """The track with a guess for the charge in each gap, and how good those guesses are."""
    before_a, after_a = np.roll(track.current_a, 1), np.roll(track.current_a, -1)
    usual_a = np.sqrt(np.average(track.current_a**2, weights=track.dt_s * ~track.lost + 1e-12))
    is_loaded = np.minimum(np.abs(before_a), np.abs(after_a)) > QUIET_SHARE * usual_a
    forgotten = np.minimum(track.dt_s / LOAD_MEMORY_S, 1.0)
    # The current that both edges agree on.
    shared_a = np.median([before_a, after_a, np.zeros_like(after_a)], axis=0)
    lasted = np.where(is_loaded, np.minimum(LOAD_MEMORY_S / track.dt_s, 1.0), 1 - forgotten)
    guess_a = track.lost * shared_a * lasted
    soc_per_a = track.dt_s / (3600 * capacity_ah)
    filled = replace(
        track, current_a=track.current_a + guess_a, soc=track.soc + np.cumsum(guess_a * soc_per_a)
    )

    load_a = np.maximum(usual_a, np.abs(after_a - before_a) / 2)
    sigma = np.minimum(load_a * np.sqrt(forgotten) * soc_per_a, 1.0)
    rest_v = unloaded_v(track, capacity_ah)
    sigma[np.abs(np.roll(rest_v, -1) - np.roll(rest_v, 1)) > LEAP_V] = 1.0
    sigma *= track.lost & ~_rested_through(track, capacity_ah)
    is_large = sigma > SMALL_GAP_SOC
    return filled, Gaps(sigma**2, is_large, is_large & is_loaded)


def _rested_through(track: Track, capacity_ah: float) -> Mask:
    """Steps that begin and end at rest, at one voltage."""
    idle = np.abs(track.current_a) < IDLE_C * capacity_ah
    level = np.abs(np.diff(track.voltage_v, prepend=np.inf)) < LEVEL_V
    still: Mask = level & np.roll(idle, 1) & np.roll(idle, -1)
    return still

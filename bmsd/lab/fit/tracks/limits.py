"""A cell's chemistry and voltage limits, from what its logs show."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmsd.cell.parameters import Chemistry
from bmsd.errors import UserError
from bmsd.lab.fit.request import Request
from bmsd.lab.fit.tracks.track import Track, unloaded_v
from bmsd.lab.fit.typical import TYPICAL

HELD_S = 300.0
HELD_BAND_V = 0.02
ABOVE_FULL_V = 0.06
SOUND_LIMITS_V = {
    "lfp": {"--min-v": (1.0, 3.2), "--max-v": (3.35, 3.9)},
    "nmc": {"--min-v": (1.0, 3.6), "--max-v": (3.9, 4.6)},
}


class Limits(NamedTuple):
    chemistry: Chemistry
    min_v: float
    max_v: float


def infer_limits(tracks: Sequence[Track], capacity_ah: float) -> Limits:
    """Where the logs leave doubt, the limits err toward the narrow side."""
    voltage_v = np.concatenate([track.voltage_v for track in tracks])
    moved = np.concatenate([np.abs(track.current_a) * track.dt_s for track in tracks])
    lowest_v, middle_v, high_v = np.quantile(
        voltage_v, [2e-4, 0.5, 0.98], weights=moved + 1e-12, method="inverted_cdf"
    )
    if not 2.75 < middle_v < 4.4:
        remedy = (
            f"for a pack give --series (about {middle_v / 3.3:.0f} if LFP, {middle_v / 3.7:.0f} "
            "if NMC), or check --voltage-unit"
            if middle_v > 4
            else "check --series; bmsd fits LFP, and cells that charge to about 4.2 V"
        )
        raise UserError(f"{middle_v:.2f} V is not the voltage of one lithium cell; {remedy}")
    is_lfp = middle_v < 3.5 and high_v < 3.75 and np.quantile(voltage_v, 0.999) < 3.95
    chemistry: Chemistry = "lfp" if is_lfp else "nmc"
    typical = TYPICAL[chemistry]
    held_v = max(_held_v(track, capacity_ah) for track in tracks)
    max_v = math.floor((held_v + 0.012) * 20) / 20
    if max_v < typical.lowest_max_v:
        max_v = typical.max_v
    min_v = min(max(round(float(lowest_v), 1), typical.lowest_min_v), typical.min_v)
    return Limits(chemistry, min_v, min(max_v, typical.highest_max_v))


def override(limits: Limits, request: Request) -> Limits:
    """The user's limits, unless they are those of another chemistry: a charger relies on them."""
    for flag, given_v in (("--min-v", request.min_v), ("--max-v", request.max_v)):
        low_v, high_v = SOUND_LIMITS_V[limits.chemistry][flag]
        if given_v is not None and not low_v <= given_v <= high_v:
            raise UserError(
                f"{flag} {given_v:g} does not suit this {limits.chemistry.upper()} cell; give "
                f"{low_v:g} to {high_v:g} V, and check --series"
            )
    return limits._replace(min_v=request.min_v or limits.min_v, max_v=request.max_v or limits.max_v)


def check_top(tracks: Sequence[Track], capacity_ah: float, limits: Limits) -> None:
    """The fit and the filters take `max_v` for full. On LFP's steep top, any limit is."""
    top_v = max(np.quantile(unloaded_v(track, capacity_ah), 0.99) for track in tracks)
    if limits.chemistry != "lfp" and top_v > limits.max_v + ABOVE_FULL_V:
        raise UserError(
            f"--max-v {limits.max_v:g}: the logs reach {top_v:.2f} V a cell; give the voltage at "
            "which the cell is full, and set a lower target in [charger]"
        )


def _held_v(track: Track, capacity_ah: float) -> float:
    """The highest voltage at which a charge was held while its current fell; 0 if there is none."""
    charging = track.current_a > 0.005 * capacity_ah
    edges = np.flatnonzero(np.diff(charging, prepend=False, append=False)).reshape(-1, 2)
    time_s, held_v = track.time_s, 0.0
    for start, end in edges[time_s[edges[:, 1] - 1] - time_s[edges[:, 0]] > HELD_S]:
        voltage_v, current_a = track.voltage_v[start:end], track.current_a[start:end]
        level = np.flatnonzero(voltage_v > np.quantile(voltage_v, 0.98) - HELD_BAND_V)
        steady = np.ptp(np.quantile(voltage_v[level], [0.25, 0.75])) < HELD_BAND_V / 4
        tapers = current_a[level[-1]] < 0.5 * current_a[level[0]]
        if steady and tapers and track.dt_s[start:end][level].sum() > HELD_S:
            held_v = max(held_v, float(np.median(voltage_v[level])))
    return held_v

"""Turns counted charge into SOC, by holding it to 1 at each full charge."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import compress, pairwise

import numpy as np

from bmsd.cell.interface import Array
from bmsd.errors import UserError
from bmsd.lab.fit.tracks.cycles import Cycles, fit_sensor
from bmsd.lab.fit.tracks.full import find_full, full_charges, likely_full
from bmsd.lab.fit.tracks.gaps import fill_gaps
from bmsd.lab.fit.tracks.limits import Limits
from bmsd.lab.fit.tracks.track import Track

SOC_RANGE = (-0.25, 1.1)
COUNT_VARIANCE_PER_S = 0.01**2 / 86400


class NeverFullError(UserError):
    """Nothing in a log says what its SOC is."""


def anchor(
    track: Track, capacity_ah: float, limits: Limits, soc0: float | None = None
) -> tuple[list[Track], list[str]]:
    """The parts of a track whose SOC is known, with that SOC, and notes for the user.

    `soc0` is the SOC at the start, for a log whose first part shows no full charge.
    """
    track, gaps = fill_gaps(track, capacity_ah)
    large_gaps = np.flatnonzero(gaps.is_large).tolist()
    first, *later = _between(large_gaps, len(track.soc))
    # After a gap, a high voltage at rest says less than the count from the last full charge.
    fulls = find_full(track.part(first), capacity_ah, limits) + [
        steps.start + full
        for steps in later
        for full in full_charges(track.part(steps), capacity_ah, limits)
    ]
    notes = []
    if sensor := fit_sensor(Cycles.of(track, fulls, gaps)):
        track = replace(track, soc=track.soc - sensor.best.miscount(track))
        notes.append(sensor.best.describe(capacity_ah))
    closed = list(compress(pairwise(fulls), Cycles.of(track, fulls, gaps).closes()))
    cuts = [gap for gap in large_gaps if not any(start < gap <= end for start, end in closed)]

    parts, dropped_s = [], 0.0
    for steps in _between(cuts, len(track.soc)):
        part = track.part(steps)
        pins = [full - steps.start for full in fulls if steps.start <= full < steps.stop]
        if pins := pins or find_full(part, capacity_ah, limits):
            variance = COUNT_VARIANCE_PER_S * part.active_s + np.cumsum(gaps.variance[steps])
            soc = 1 + _pin(part.soc, pins, variance)
            if sensor:
                part = replace(part, soc_error=_pin(sensor.error.miscount(part), pins, variance))
        elif steps.start == 0 and soc0 is not None:
            soc = part.soc - part.soc[0] + soc0
        elif (top := likely_full(part, capacity_ah, limits)) is not None:
            soc = part.soc - part.soc[top] + 1
            notes.append(
                "shows no finished charge; took the cell to be full at "
                f"{part.voltage_v[top]:.2f} V (see --soc0)"
            )
        else:
            dropped_s += part.dt_s[1:][~part.lost[1:]].sum()
            continue
        _check_range(track.name, soc, capacity_ah)
        parts.append(replace(part, soc=soc))
    if not parts:
        raise NeverFullError(
            f"{track.name}: the cell is never seen full, so its SOC is unknown (the log starts at "
            f"{track.voltage_v[0]:.2f} V and ends at {track.voltage_v[-1]:.2f} V a cell). Record "
            f"from or up to a full charge to {limits.max_v:g} V, or give its "
            "first SOC with --soc0"
        )
    if bridged := sum(int(part.after_gap[1:].sum()) for part in parts):
        notes.append(f"gaps bridged, as what they hide is small or known: {bridged}")
    if dropped_s:
        notes.append(f"left out {dropped_s / 3600:.3g} h that gaps cut off from any full charge")
    return parts, notes


def _between(cuts: Iterable[int], steps: int) -> list[slice]:
    return [slice(start, end) for start, end in pairwise(sorted({0, *cuts, steps}))]


def _pin(count: Array, fulls: list[int], variance: Array) -> Array:
    """The count, held to 0 at each full step. Steps share a miscount as they add to `variance`."""
    return count - np.interp(variance, variance[fulls], count[fulls])


def _check_range(name: str, soc: Array, capacity_ah: float) -> None:
    if soc.min() < SOC_RANGE[0]:
        raise UserError(
            f"{name}: {(1 - soc.min()) * capacity_ah:.3g} Ah are drawn from a cell of "
            f"{capacity_ah:g} Ah; check --capacity-ah, --parallel, --current-unit and --time-unit"
        )
    if soc.max() > SOC_RANGE[1]:
        raise UserError(
            f"{name}: the count rises to {soc.max():.0%} of the capacity; check --capacity-ah, "
            "--soc0, --positive-current and the current sensor's zero"
        )

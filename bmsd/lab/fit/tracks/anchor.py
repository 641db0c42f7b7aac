"""Finds where a log shows a full cell, which turns counted charge into SOC."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from bmsd.cell.interface import Array
from bmsd.errors import UserError
from bmsd.lab.fit.tracks.limits import Limits
from bmsd.lab.fit.tracks.track import Mask, Track, lag, unloaded_v
from bmsd.lab.fit.typical import TYPICAL

TAIL_C = 0.12
"""A charge at the voltage limit has filled the cell once its current is down to this."""
NEAR_LIMIT_V = 0.025
LFP_RESTED_FULL_V = 3.37
"""A full LFP cell sags for days, but stays above the plateau."""
LFP_PLATEAU_TOP_V = 3.32
RESTED_SAG_V, STALE_SAG_V = 0.06, 0.18
SAME_VISIT_SOC = 0.05
"""Full readings with less discharge than this between them are one visit to full."""
SOC_RANGE = (-0.25, 1.1)


class NeverFullError(UserError):
    """Nothing in a log says what its SOC is."""


def anchor(
    track: Track, capacity_ah: float, limits: Limits, soc0: float | None = None
) -> tuple[list[Track], list[str]]:
    """The parts between gaps that show a full cell, with their SOC, and notes for the user.

    `soc0` is the SOC at the start, for a log whose first part shows none.
    """
    cuts = [0, *np.flatnonzero(track.lost & ~_rested_through(track, capacity_ah)), len(track.soc)]
    parts, notes, dropped_s = [], [], 0.0
    for start, end in pairwise(sorted(set(cuts))):
        part = track.part(slice(start, end))
        if fulls := _find_full(part, capacity_ah, limits):
            soc, miscount = _pin(part, fulls)
            if miscount > 0.03:
                notes.append(
                    f"the count misses by {miscount:.0%} of the capacity between two full "
                    "charges; taken as an offset of the current sensor"
                )
        elif start == 0 and soc0 is not None:
            soc = part.soc - part.soc[0] + soc0
        elif (top := _likely_full(part, capacity_ah, limits)) is not None:
            soc = part.soc - part.soc[top] + 1
            notes.append(
                "shows no finished charge; took the cell to be full at "
                f"{part.voltage_v[top]:.2f} V (see --soc0)"
            )
        else:
            dropped_s += part.dt_s[1:].sum()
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
    if bridged := int(track.after_gap.sum()) - (len(set(cuts)) - 2):
        notes.append(f"gaps bridged by the logger's counter, or as rests: {bridged}")
    if dropped_s:
        notes.append(f"left out {dropped_s / 3600:.2g} h that gaps cut off from any full charge")
    return parts, notes


def _rested_through(track: Track, capacity_ah: float) -> Mask:
    """Steps that begin and end at rest, at one voltage: a gap there hides nothing."""
    idle = np.abs(track.current_a) < 0.01 * capacity_ah
    level = np.abs(np.diff(track.voltage_v, prepend=np.inf)) < 0.003
    still: Mask = level & np.roll(idle, 1) & np.roll(idle, -1)
    return still


def _find_full(track: Track, capacity_ah: float, limits: Limits) -> list[int]:
    """One step for each visit to full."""
    soc, c_rate = track.soc, track.current_a / capacity_ah
    rest_v = unloaded_v(track, capacity_ah)
    lfp = limits.chemistry == "lfp"
    rested_full = rest_v >= (LFP_RESTED_FULL_V if lfp else limits.max_v - RESTED_SAG_V)
    # LFP's voltage rises so steeply that any charge which leaves the plateau has filled it.
    top_v = (TYPICAL["lfp"].lowest_max_v if lfp else limits.max_v) - NEAR_LIMIT_V
    # A burst of regeneration also touches the limit, but gains little and does not last.
    sustained = lag(track.dt_s / 120, (c_rate < -TAIL_C).astype(float)) < 0.01
    gained = soc - lag(track.dt_s / 7200, soc, soc[0]) > 0.01
    tapered = (c_rate > 0) & (c_rate <= TAIL_C) & (track.voltage_v >= top_v)
    steps = np.flatnonzero(tapered & sustained & gained)

    fulls: list[int] = []
    if len(steps):
        dip = soc[steps] - np.minimum.reduceat(soc, steps)
        visits = np.split(steps, np.flatnonzero(dip[:-1] > SAME_VISIT_SOC) + 1)
        fulls = [int(visit[soc[visit].argmax()]) for visit in visits]
    # The start is full only if the cell takes no more charge before it is first drawn down.
    drawn = np.flatnonzero(soc < soc[0] - SAME_VISIT_SOC)
    leaves = drawn[0] if len(drawn) else len(soc)
    takes_more = soc[:leaves].max() > soc[0] + 0.02 or (fulls and fulls[0] < leaves)
    if rested_full[0] and c_rate[0] <= TAIL_C and not takes_more:
        fulls.insert(0, 0)
    if fulls:
        return fulls
    near_top = soc > soc.max() - 0.005
    settled = np.abs(lag(track.dt_s / 120, c_rate, c_rate[0])) < 0.01
    return [int(soc.argmax())] if (near_top & settled & rested_full).any() else []


def _likely_full(track: Track, capacity_ah: float, limits: Limits) -> int | None:
    """The top of a log that has little room above it, by its span and its voltage."""
    top, span = int(track.soc.argmax()), np.ptp(track.soc)
    high_v = LFP_PLATEAU_TOP_V if limits.chemistry == "lfp" else limits.max_v - STALE_SAG_V
    is_high = unloaded_v(track, capacity_ah)[top] >= high_v
    c_rate = track.current_a[top] / capacity_ah
    ended_charge = 0 < c_rate < 3 * TAIL_C and track.voltage_v[top] > limits.max_v - NEAR_LIMIT_V
    return top if span > 0.95 or (span > 0.8 and is_high) or ended_charge else None


def _pin(track: Track, fulls: list[int]) -> tuple[Array, float]:
    """SOC that is 1 at each full step, and the worst miscount between two of them."""
    active_s = track.active_s
    level = np.interp(active_s, active_s[fulls], track.soc[fulls])
    return 1 + track.soc - level, float(np.abs(np.diff(track.soc[fulls])).max(initial=0))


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

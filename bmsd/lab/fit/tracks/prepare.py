"""From logs to tracks of one cell whose SOC is known."""

from collections.abc import Iterable, Sequence

import numpy as np

from bmsd.errors import UserError
from bmsd.lab.fit.regression.heat import warmed
from bmsd.lab.fit.request import Request
from bmsd.lab.fit.tracks.anchor import NeverFullError, anchor
from bmsd.lab.fit.tracks.glitches import mend
from bmsd.lab.fit.tracks.limits import Limits, check_top, infer_limits, override
from bmsd.lab.fit.tracks.temperature import guess_temperatures
from bmsd.lab.fit.tracks.track import Track, make_track, reaches_empty
from bmsd.lab.fit.tracks.wiring import remove_leads
from bmsd.lab.fit.typical import TYPICAL
from bmsd.logs.log import Log

MIN_STEPS, MAX_STEPS = 20, 3_000_000
MIN_SOC_SPAN = 0.1


def prepare(logs: Iterable[Log], request: Request) -> tuple[list[Track], Limits, list[str]]:
    """The tracks, the cell's limits, and notes for the user."""
    capacity_ah = request.capacity_ah
    counted, notes = _tracks(logs, request)
    span = max(float(np.ptp(track.soc)) for track in counted)
    if span < MIN_SOC_SPAN:
        raise UserError(
            f"no log moves more than {span * capacity_ah:.3g} Ah, under {MIN_SOC_SPAN:.0%} of the "
            f"{capacity_ah:g} Ah given; record a deeper discharge, or check --capacity-ah "
            "(Ah of one cell, not mAh), --current-unit and --time-unit"
        )
    if (steps := sum(len(track.soc) for track in counted)) < MIN_STEPS:
        raise UserError(f"the logs hold only {steps} samples; record at least one a minute")
    limits = override(infer_limits(counted, capacity_ah), request)
    if request.max_v:
        check_top(counted, capacity_ah, limits)
    counted, remarks = guess_temperatures(counted, capacity_ah)
    notes += remarks
    tracks, refusals = [], []
    for track in counted:
        try:
            parts, remarks = anchor(track, capacity_ah, limits, request.soc0)
        except NeverFullError as refusal:
            refusals.append(refusal)
            notes.append(f"left out {refusal}")
            continue
        tracks += [part for part in parts if part.used.any()]
        notes += [f"{track.name}: {remark}" for remark in remarks]
    if refusals and not any(np.ptp(track.soc) >= MIN_SOC_SPAN for track in tracks):
        raise refusals[0]
    if not any(np.ptp(track.soc[track.used]) >= MIN_SOC_SPAN for track in tracks):
        raise UserError(
            f"gaps leave no stretch that moves {MIN_SOC_SPAN:.0%} of the capacity from or to a "
            "full charge; record one without a break"
        )
    _check_capacity(tracks, capacity_ah, TYPICAL[limits.chemistry].empty_v)
    tracks, remarks = remove_leads(tracks, capacity_ah)
    return tracks, limits, notes + remarks


def _check_capacity(tracks: Sequence[Track], capacity_ah: float, empty_v: float) -> None:
    """The fit follows a cell that holds over half of the capacity given, but no less."""
    drawn = 1 - min(float(track.soc.min()) for track in tracks)
    if drawn <= 0.5 and any(reaches_empty(track, capacity_ah, empty_v, 1.0) for track in tracks):
        raise UserError(
            f"the cell is all but empty after {drawn * capacity_ah:.3g} of the {capacity_ah:g} Ah "
            "given; check --capacity-ah (of one cell) and --parallel, or for a cold cell give "
            "--temperature-c"
        )


def _tracks(logs: Iterable[Log], request: Request) -> tuple[list[Track], list[str]]:
    """Only one log at a time is held at its full rate."""
    tracks, notes = [], []
    for raw in logs:
        log, remarks = mend(raw, request.capacity_ah * request.parallel)
        notes += remarks
        given_c = request.temperature_of(log.name)
        track = make_track(log, request.capacity_ah, request.series, request.parallel, given_c)
        is_air = log.temperature_kind == "ambient"
        tracks.append(warmed(track, request.capacity_ah) if is_air else track)
        if sum(len(track.soc) for track in tracks) > MAX_STEPS:
            raise UserError(
                f"{log.name}: brings the logs past {MAX_STEPS:,} steps of a second or more; "
                "use fewer or shorter logs"
            )
    return tracks, notes

"""Samples from quantities that each have time stamps of their own."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bmsd.logs.blocks import Block, RawLog, build_block, gather
from bmsd.logs.columns.layout import Layout
from bmsd.logs.columns.units import TimeUnit
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes
from bmsd.logs.options import LogOptions
from bmsd.pipeline.gaps import REMEMBERED_STEPS, SHORTEST_GAP_S

Series = Mapping[int, Floats]
"""By column: a row of time, value and line for each reading. A value of NaN is `unavailable`."""

MAX_SERIES_ROWS = 5_000_000
SERIES_ROLES = ("current", "outflow", "voltage", "cell", "temperature", "bms_soc")
FILL_STEP_S = 60.0
LONGEST_HOLD_S = 86_400.0
_SAME_READING_S = 0.25
"""Entities of one device change a few milliseconds apart."""
_SURE_HOLD_S = 3700.0
"""Just over an hour, the step of the long-term statistics that older history is made of."""
_LIVELY_READINGS = 6
"""In an hour."""
_RESTART_S = 120.0
"""After an outage, every entity is written again within this time."""


def has_own_stamps(head: Block) -> bool:
    """Whether a table's currents and voltages take turns, each on rows of their own."""
    has_current = np.isfinite(head["current"])
    has_voltage = np.isfinite(head["voltage"] if "voltage" in head else head["cell"][:, 0])
    fewer = min(has_current.sum(), has_voltage.sum())
    turns = np.count_nonzero(np.diff(has_voltage[has_current | has_voltage]))
    shared = np.sum(has_current & has_voltage)
    return bool(shared < fewer / 2 and (turns > fewer / 4 or not shared))


def join_columns(raw: RawLog, options: LogOptions, notes: Notes) -> RawLog:
    """Read each column of a table as a series."""
    kind = "a table whose columns have their own time stamps"
    table = gather(raw.blocks, MAX_SERIES_ROWS, notes, kind, "export a shorter period")
    series = {}
    for role in raw.layout.columns.keys() & SERIES_ROLES:
        columns = table[role].reshape(len(table[role]), -1).T
        for index, values in zip(raw.layout.columns[role], columns, strict=True):
            known = np.isfinite(values + table["time"])
            series[index] = np.column_stack([table[key][known] for key in ("time", "line")])
            series[index] = np.insert(series[index], 1, values[known], axis=1)
    return join_series(raw, series, options, notes, on_change=False)


def join_series(
    raw: RawLog, series: Series, options: LogOptions, notes: Notes, *, on_change: bool
) -> RawLog:
    """Give `raw` its blocks. `on_change` is for a format that never repeats a value."""
    roles = ("time", *SERIES_ROLES)
    columns = {role: found for role, found in raw.layout.columns.items() if role in roles}
    layout = replace(raw.layout, columns=columns)
    series = {index: own[np.argsort(own[:, 0], kind="stable")] for index, own in series.items()}
    current = series[columns["current"][0]]
    if not len(current):
        raise notes.error("no current has a readable time; check --time-column")
    origin = raw.start()
    if not raw.time_in_seconds:
        head = {"time": current[:, 0], "current": np.nan_to_num(current[:, 1])}
        unit = TimeUnit(layout, head, options, notes)
        if unit.assumed:
            notes.say(f"the time's unit is not stated, so assumed: {unit.assumed} (--time-unit)")
        for own in series.values():
            own[:, 0] = unit.seconds(own[:, 0])
        series = {index: own[np.isfinite(own[:, 0])] for index, own in series.items()}
        origin, current = unit.start, series[columns["current"][0]]
    join = _held if on_change or not _is_polled(current) else _at_each_current
    block = join(layout, series, notes)
    first_s = float(block["time"][0])
    block["time"] = block["time"] - first_s
    start = origin and origin + timedelta(seconds=first_s)
    return RawLog(layout, iter([block]), lambda: start, time_in_seconds=True)


def _is_polled(own: Floats) -> bool:
    """Read by the clock, not written on change: it repeats values, or keeps an even pace."""
    own = own[np.isfinite(own[:, 1])]
    if len(own) < 10:
        return False
    steps_s = np.diff(own[:, 0])
    is_even = np.abs(steps_s - np.median(steps_s)) <= 0.2 * np.median(steps_s)
    return bool(np.mean(np.diff(own[:, 1]) == 0) > 0.1 or np.mean(is_even) > 0.9)


def _latest(own: Floats, time_s: Floats) -> Floats:
    return np.append(np.nan, own[:, 1])[np.searchsorted(own[:, 0], time_s, side="right")]


def _nearest(own: Floats, time_s: Floats) -> Floats:
    own = own[np.isfinite(own[:, 1])]
    nearest = own[np.searchsorted((own[1:, 0] + own[:-1, 0]) / 2, time_s)]
    reach_s = max(SHORTEST_GAP_S, 2.5 * float(np.median(np.diff(own[:, 0]))))
    return np.where(np.abs(nearest[:, 0] - time_s) <= reach_s, nearest[:, 1], np.nan)


def _at_each_current(layout: Layout, series: Series, notes: Notes) -> Block:
    lead = layout.columns["current"][0]
    time_s, current, lines = series[lead][np.isfinite(series[lead][:, 1])].T.copy()

    def column(role: str, index: int) -> Floats:
        if role in ("time", "current"):
            return np.asarray(time_s if role == "time" else current)
        if _is_polled(series[index]):
            return _nearest(series[index], time_s)
        return _latest(series[index], time_s + _SAME_READING_S)

    notes.say("series with their own time stamps: each current takes the nearest other readings")
    return build_block(layout, column, lines)


def _held(layout: Layout, series: Series, notes: Notes) -> Block:
    """Every value holds until it changes, and not at all while it is `unavailable`."""
    currents = layout.columns["current"] + layout.columns.get("outflow", [])
    voltages = layout.columns.get("voltage") or layout.columns["cell"]

    def changes(indices: list[int]) -> Floats:
        rows = np.concatenate([np.empty((0, 3)), *(series[index] for index in indices)])
        return rows[np.argsort(rows[:, 0], kind="stable")]

    all_changes = changes(currents + voltages)
    read_s = _reading_times(all_changes[:, 0])
    # A sample closes the time for which a reading held: its current has flowed until then.
    hold_s = np.diff(read_s)
    soc_s = changes(layout.columns.get("bms_soc", []))[:, 0]
    silent = _outages(read_s, changes(currents)[:, 0], changes(voltages)[:, 0], soc_s)
    pieces = np.where(silent, 1, np.ceil(hold_s / FILL_STEP_S)).astype(np.int64)
    if pieces.sum() > MAX_SERIES_ROWS:
        raise notes.error(f"spans over {MAX_SERIES_ROWS:,} samples; export a shorter period")
    held = np.repeat(np.arange(len(pieces)), pieces)
    piece = np.arange(len(held)) - np.repeat(np.cumsum(pieces) - pieces, pieces) + 1
    time_s = np.append(read_s[0], read_s[held] + hold_s[held] * piece / pieces[held])
    after_silence = np.append(False, silent[held])
    reading_s = read_s[np.append(0, held) + after_silence]

    def column(role: str, index: int) -> Floats:
        if role == "time":
            return time_s
        # These change on their own, also while the current and the voltage hold.
        is_slow = role in ("temperature", "bms_soc")
        return _latest(series[index], time_s if is_slow else reading_s)

    lines = all_changes[np.searchsorted(all_changes[:, 0], reading_s, side="right") - 1, 2]
    block = build_block(layout, column, lines)
    known = np.isfinite(np.sum([column("", index) for index in currents + voltages], axis=0))
    block["gap"] = after_silence | np.append(False, ~known[:-1] & (np.cumsum(known)[:-1] > 0))
    notes.say("a history: each value holds until it changes, and the log ends at the last change")
    long = np.flatnonzero(~silent & (hold_s > _SURE_HOLD_S))
    notes.count(
        "readings that hold for over an hour, taken as steady",
        lines[np.searchsorted(held, long) + 1].astype(int).tolist(),
    )
    return block


def _outages(
    read_s: Floats, current_s: Floats, voltage_s: Floats, soc_s: Floats
) -> NDArray[np.bool_]:
    """Which holds are a silence of the logger, and not a coarse sensor's steady reading.

    After an outage both the current and the voltage are written again. A hold that only one of
    them ends was steady, and so is one like those beside it, one in which the SOC moved on, and
    any of a sensor that seldom changes before it and after it.
    """
    hold_s, end_s = np.diff(read_s), read_s[1:]
    if not len(hold_s):
        return np.zeros(0, dtype=bool)

    def between(own_s: Floats, first_s: Floats, last_s: Floats) -> NDArray[np.intp]:
        return np.searchsorted(own_s, last_s) - np.searchsorted(own_s, first_s)

    around = end_s - _RESTART_S, end_s + _RESTART_S
    ended_by_both = (between(current_s, *around) > 0) & (between(voltage_s, *around) > 0)
    steady_s = np.pad(np.where(ended_by_both, 0, hold_s), REMEMBERED_STEPS)
    nearby_s = sliding_window_view(steady_s, 2 * REMEMBERED_STEPS + 1).max(axis=1)
    alive_s = np.union1d(read_s, soc_s)
    silence_s = np.maximum.reduceat(
        np.diff(alive_s[alive_s <= read_s[-1]]), np.searchsorted(alive_s, read_s[:-1])
    )
    before = between(read_s, read_s[:-1] - _SURE_HOLD_S, read_s[:-1])
    is_lively = np.maximum(before, between(read_s, end_s, end_s + _SURE_HOLD_S)) >= _LIVELY_READINGS
    longest_s = np.where(is_lively, 3 * nearby_s, LONGEST_HOLD_S)
    return np.asarray(silence_s > np.clip(longest_s, _SURE_HOLD_S, LONGEST_HOLD_S))


def _reading_times(change_s: Floats) -> Floats:
    """When each burst of changes ends; a steady stream is cut into bursts of that length."""
    ends: list[float] = []
    began_s = -np.inf
    for time_s in change_s.tolist():
        if time_s - began_s >= _SAME_READING_S:
            began_s = time_s
            ends.append(time_s)
        ends[-1] = time_s
    return np.array(ends)

"""A history export of Home Assistant or InfluxDB: one row for each change of one entity."""

from collections import defaultdict
from collections.abc import Iterator
from datetime import timedelta
from itertools import chain

import numpy as np

from bmsd.logs.blocks import RawLog, build_block
from bmsd.logs.columns.clock import Clock
from bmsd.logs.columns.header import Header
from bmsd.logs.columns.headings import Heading, read_heading
from bmsd.logs.columns.layout import choose_columns
from bmsd.logs.columns.numerals import to_floats
from bmsd.logs.columns.table import Rows, choose_decimal_mark
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions

MAX_HISTORY_ROWS = 5_000_000
_SAME_READING_S = 0.25
"""Entities of one device change a few milliseconds apart."""
_FILL_STEP_S = 60.0
_LONGEST_HOLD_S = 3700.0
"""Just over an hour, the step of the long-term statistics that older history is made of."""


def read_history(
    header: Header, rows: Iterator[Rows], options: LogOptions, notes: Notes, commas_likely: bool
) -> RawLog:
    """Every value holds until it changes, and not at all while it is `unavailable`."""
    changes, clock = _collect(header, rows, options, notes, commas_likely)
    entities = list(changes)
    headings = [read_heading("last_changed")._replace(role="time"), *_headings(entities)]
    layout = choose_columns(
        headings, options.model_copy(update={"time_column": None}), notes, noun="entity"
    )
    measured = layout.columns["current"] + layout.columns.get("outflow", [])
    measured += layout.columns.get("voltage") or layout.columns["cell"]
    all_changes = np.concatenate([changes[entities[index - 1]] for index in measured])
    all_changes = all_changes[np.argsort(all_changes[:, 0], kind="stable")]
    read_s = _reading_times(all_changes[:, 0])

    # A sample closes the time for which a reading held: its current has flowed until then.
    hold_s = np.diff(read_s)
    silent = hold_s > _LONGEST_HOLD_S
    pieces = np.where(silent, 1, np.ceil(hold_s / _FILL_STEP_S)).astype(np.int64)
    if pieces.sum() > MAX_HISTORY_ROWS:
        raise notes.error(f"spans over {MAX_HISTORY_ROWS:,} samples; export a shorter period")
    held = np.repeat(np.arange(len(pieces)), pieces)
    piece = np.arange(len(held)) - np.repeat(np.cumsum(pieces) - pieces, pieces) + 1
    time_s = np.append(read_s[0], read_s[held] + hold_s[held] * piece / pieces[held])
    after_silence = np.append(False, silent[held])
    reading_s = read_s[np.append(0, held) + after_silence]

    def column(role: str, index: int) -> Floats:
        if role == "time":
            return np.asarray(time_s - read_s[0])
        own = changes[entities[index - 1]]
        latest = np.searchsorted(own[:, 0], reading_s, side="right") - 1
        return np.where(latest >= 0, own[latest, 1], np.nan)

    lines = all_changes[np.searchsorted(all_changes[:, 0], reading_s, side="right") - 1, 2]
    block = build_block(layout, column, lines)
    known = np.isfinite(np.sum([column("", index) for index in measured], axis=0))
    block["gap"] = after_silence | np.append(False, ~known[:-1] & (np.cumsum(known)[:-1] > 0))
    notes.say("a history: each value holds until it changes, and the log ends at the last change")
    first = clock.start()
    start = first and first + timedelta(seconds=read_s[0])
    return RawLog(layout, iter([block]), lambda: start, time_in_seconds=True)


def _collect(
    header: Header, chunks: Iterator[Rows], options: LogOptions, notes: Notes, commas_likely: bool
) -> tuple[dict[str, Floats], Clock]:
    """Each entity's changes in order of time, as rows of time, value and line."""
    entity, state, changed = header.history_columns or []
    first = next(chunks, None)
    if first is None:
        raise notes.error("no rows of data below the header")
    clock = Clock(options, notes, [row[changed] for row in first.cells[:50]])
    mark = choose_decimal_mark((row[state] for row in first.cells), options, notes, commas_likely)
    found: dict[str, list[Floats]] = defaultdict(list)
    for rows in chain([first], chunks):
        if rows.lines[-1] > MAX_HISTORY_ROWS:
            raise notes.error(
                f"over {MAX_HISTORY_ROWS:,} rows, the limit for a history; export a shorter period"
            )
        time_s = clock.seconds([row[changed] for row in rows.cells], rows.lines)
        values = to_floats([row[state] for row in rows.cells], mark, None)
        table = np.column_stack([time_s, values, rows.lines])
        dated = np.isfinite(time_s)
        notes.count("rows skipped for an unreadable time", table[~dated, 2].astype(int).tolist())
        members = defaultdict(list)
        for index in np.flatnonzero(dated).tolist():
            members[str(rows.cells[index][entity]).strip()].append(index)
        for name, indices in members.items():
            found[name].append(table[indices])
    if not found:
        raise notes.error(f"no row has a readable date in {quoted(header.headings[changed].text)}")
    tables = {name: np.concatenate(parts) for name, parts in found.items()}
    return {
        name: rows[np.argsort(rows[:, 0], kind="stable")] for name, rows in tables.items()
    }, clock


def _headings(entities: list[str]) -> list[Heading]:
    """Entities as headings, without their domain and the device's name that they share."""
    words = [entity[:200].rpartition(".")[2].split("_") for entity in entities]
    while len(words) > 1 and all(len(own) > 1 and own[0] == words[0][0] for own in words):
        words = [own[1:] for own in words]
    measures = ("current", "power", "voltage", "temperature", "cell")
    headings = [read_heading("_".join(own)) for own in words]
    return [
        heading._replace(text=entity, role=heading.role if heading.role in measures else "")
        for heading, entity in zip(headings, entities, strict=True)
    ]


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

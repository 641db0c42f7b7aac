"""Tables with a row for each reading of one entity: Home Assistant, InfluxDB, Grafana."""

import re
from collections import defaultdict
from collections.abc import Iterator
from itertools import chain

import numpy as np

from bmsd.logs.blocks import RawLog
from bmsd.logs.columns.clock import Clock
from bmsd.logs.columns.header import Header
from bmsd.logs.columns.headings import Heading, read_heading
from bmsd.logs.columns.layout import choose_columns
from bmsd.logs.columns.numerals import to_floats, written_unit
from bmsd.logs.columns.rows import Rows
from bmsd.logs.columns.table import choose_decimal_mark, is_text_time
from bmsd.logs.log import Floats
from bmsd.logs.mending.series import MAX_SERIES_ROWS, SERIES_ROLES, join_series
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions

_UNIT_HEADINGS = ("unit", "units", "unitofmeasurement")
_DOMAIN = re.compile(r"^(?:sensor|number|input_number)\.")
_FIRST_WORD = re.compile(r"[^\W_]+[_ ./:-]+(?=[^\W_])")


def read_history(
    header: Header, rows: Iterator[Rows], options: LogOptions, notes: Notes, commas_likely: bool
) -> RawLog:
    first = next(rows, None)
    if first is None:
        raise notes.error("no rows of data below the header")
    entities = _Entities(header, first, options, notes, commas_likely)
    for chunk in chain([first], rows):
        entities.add(chunk)
    time_heading = header.headings[entities.time_column]._replace(role="time")
    if not entities.readings:
        raise notes.error(f"no row has a readable date in {quoted(time_heading.text)}")
    headings = [time_heading, *_headings(entities.units)]
    layout = choose_columns(
        headings, options.model_copy(update={"time_column": None}), notes, noun="entity"
    )
    read = [index for role in SERIES_ROLES for index in layout.columns.get(role, [])]
    series = {index: np.concatenate(entities.readings[headings[index].text]) for index in read}
    clock = entities.clock
    raw = RawLog(layout, iter([]), clock.start if clock else lambda: None, clock is not None)
    return join_series(raw, series, options, notes, on_change="lastchanged" in header.names)


class _Entities:
    """Collects each entity's readings, as rows of time, value and line."""

    def __init__(
        self, header: Header, first: Rows, options: LogOptions, notes: Notes, commas_likely: bool
    ) -> None:
        self._name_column, self._value_column, self.time_column = header.history_columns or []
        self._unit_columns = [i for i, name in enumerate(header.names) if name in _UNIT_HEADINGS]
        self._notes = notes
        stamps = first.column(self.time_column)[:50]
        self.clock = Clock(options, notes, stamps) if is_text_time(stamps) else None
        values = first.column(self._value_column)
        self._mark = choose_decimal_mark(values, options, notes, commas_likely)
        self.readings: dict[str, list[Floats]] = defaultdict(list)
        self.units: dict[str, str | None] = {}

    def add(self, rows: Rows) -> None:
        if rows.lines[-1] > MAX_SERIES_ROWS:
            raise self._notes.error(
                f"over {MAX_SERIES_ROWS:,} rows, the limit for a history; export a shorter period"
            )
        if self.clock:
            time = self.clock.seconds(rows.column(self.time_column), rows.lines)
        else:
            time = rows.numbers(self.time_column, self._mark, None)
        lines, dated = np.array(rows.lines), np.abs(time) < 1e20
        self._notes.count("rows skipped for an unreadable time", lines[~dated].tolist())
        names, cells = rows.column(self._name_column), rows.column(self._value_column)
        members = defaultdict(list)
        for index in np.flatnonzero(dated).tolist():
            members[str(names[index]).strip()].append(index)
        for name, indices in members.items():
            own = [cells[index] for index in indices]
            if not self.units.get(name):
                stated = [f"1 {rows.cells[indices[-1]][column]}" for column in self._unit_columns]
                units = map(written_unit, [*own[:3], own[-1], *stated])
                self.units[name] = next(filter(None, units), None)
            values = to_floats(own, self._mark, self.units[name])
            self.readings[name].append(np.column_stack([time[indices], values, lines[indices]]))


def _headings(units: dict[str, str | None]) -> list[Heading]:
    """Entities as headings, without their domain and the device's name that they share."""
    names = [_DOMAIN.sub("", entity[:200]) for entity in units]
    while len(names) > 1 and (shared := _FIRST_WORD.match(names[0])):
        if not all(name.startswith(shared[0]) for name in names):
            break
        names = [name[shared.end() :] for name in names]
    measures = ("current", "power", "voltage", "temperature", "cell", "bms_soc")
    headings = [
        read_heading(f"{name} [{unit}]" if unit else name)
        for name, unit in zip(names, units.values(), strict=True)
    ]
    return [
        heading._replace(text=entity, role=heading.role if heading.role in measures else "")
        for heading, entity in zip(headings, units, strict=True)
    ]

"""Find a table's header below its title block."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from bmsd.logs.columns.headings import Heading, unit_key
from bmsd.logs.columns.layout import REQUIRED, candidates, is_unit_row, read_headings
from bmsd.logs.columns.numerals import looks_numeric
from bmsd.logs.notes import Notes
from bmsd.logs.options import LogOptions

MAX_TITLE_ROWS = 1000
HEAD_ROWS = MAX_TITLE_ROWS + 20
_ROWS_TO_BEAR_OUT = 11
# In a table with a row for each reading of one entity; the likeliest first.
_ENTITY_HEADINGS = (
    *("entityid", "field", "series", "metric", "entity", "statisticid", "topic", "variable"),
    *("parameter", "signal", "sensor", "tag", "key", "item", "name", "measurement"),
)
_VALUE_HEADINGS = ("value", "state", "reading", "payload", "mean")

Row = Sequence[Any]


class Header(NamedTuple):
    headings: list[Heading]
    position: int
    """Its row, from 0."""
    data_position: int
    """The first row below the header and its units."""
    roles: int = 0
    """How many of the required roles it names."""
    borne_out: int = 0
    """How many of the next rows have numbers where it says."""

    @property
    def score(self) -> tuple[bool, int, int]:
        # A title line such as "Nominal Current, 3" names one role, with numbers below it.
        return self.roles > 1 and self.borne_out > 0, self.roles, self.borne_out

    @property
    def is_certain(self) -> bool:
        return self.roles == len(REQUIRED) and self.borne_out > 0

    @property
    def names(self) -> list[str]:
        return [unit_key(heading.text) for heading in self.headings]

    @property
    def history_columns(self) -> list[int] | None:
        """The entity, value and time, in a table with one row for each reading of one entity."""
        names, headings = self.names, self.headings
        if any(heading.role in ("current", "voltage") for heading in headings):
            return None
        entity, value = (
            [names.index(name) for name in wanted if name in names]
            for wanted in (_ENTITY_HEADINGS, _VALUE_HEADINGS)
        )
        if not (entity and value):
            return None
        time = [names.index(name) for name in ("lastchanged", "lastupdated") if name in names]
        time += candidates(headings, "time", LogOptions())
        return [entity[0], value[0], time[0]] if time else None


def is_blank(row: Row) -> bool:
    return not any(str(cell).strip() for cell in row)


def find_header(rows: Sequence[Row], options: LogOptions) -> Header | None:
    """The row that reads most like a log's header."""
    filled = [index for index, row in enumerate(rows[:HEAD_ROWS]) if not is_blank(row)]
    best: Header | None = None
    for place, index in enumerate(filled):
        is_data = _is_data(rows[index])
        # Headers can be stacked, as for cycles, steps and records: the last is the samples'.
        is_settled = best and best.is_certain and (is_data or index != best.data_position)
        if index > MAX_TITLE_ROWS or is_settled:
            break
        if len(rows[index]) < 2:
            continue
        below = filled[place + 1 : place + 1 + _ROWS_TO_BEAR_OUT]
        for reading in _readings(rows, index, below):
            header = _scored(reading, [rows[row] for row in below], options)
            if is_data and best and best.score[0] and header.score <= best.score:
                return best
            if header.roles and (best is None or header.is_certain or header.score > best.score):
                best = header
            if header.is_certain:
                break
    return best


def no_header(notes: Notes) -> Exception:
    return notes.error(
        "no header that names time, current and voltage; add the line time_s,current_a,voltage_v, "
        "or number the columns with --time-column, --current-column and --voltage-column"
    )


def _is_data(row: Row) -> bool:
    return sum(map(looks_numeric, row[:20])) >= 2


def _readings(rows: Sequence[Row], index: int, below: list[int]) -> Iterator[Header]:
    """The ways in which a header can begin at this row."""
    names = rows[index]
    if _is_data(names):
        # With no header, the user gives the columns by number.
        yield Header(read_headings([""] * len(names)), index, index)
        return
    yield _with_units(names, rows, index, [index, *below])
    second = rows[below[0]] if below else []
    if len(second) == len(names) and not any(map(looks_numeric, second[:20])):
        # The device on one row, and its quantities on the next.
        merged = [f"{upper} {lower}" for upper, lower in zip(names, second, strict=True)]
        if not is_unit_row(second):
            yield _with_units(merged, rows, index, below)


def _with_units(names: Row, rows: Sequence[Row], index: int, rest: list[int]) -> Header:
    """`rest` are the last row of the names and the rows below it."""
    if len(rest) > 1 and is_unit_row(rows[rest[1]]):
        return Header(read_headings(names, rows[rest[1]]), index, rest[1] + 1)
    return Header(read_headings(names), index, rest[0] + 1)


def _scored(header: Header, below: list[Row], options: LogOptions) -> Header:
    if header.history_columns:
        return header._replace(roles=len(REQUIRED), borne_out=_ROWS_TO_BEAR_OUT)
    found = {role: candidates(header.headings, role, options) for role in REQUIRED}
    found["voltage"] = found["voltage"] or candidates(header.headings, "cell", options)
    numeric = [indices[0] for role, indices in found.items() if indices and role != "time"]
    borne_out = sum(
        len(row) > 1 and all(index < len(row) and looks_numeric(row[index]) for index in numeric)
        for row in below
    )
    return header._replace(
        roles=sum(map(bool, found.values())), borne_out=borne_out if numeric else 0
    )

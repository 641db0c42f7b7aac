"""From rows of cells, out of a text file or a sheet, to blocks of numbers."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime
from itertools import chain, islice
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from bmsd.logs.blocks import Block, RawLog, build_block
from bmsd.logs.clock import COMPACT_STAMP, Clock, first_date, stamp_parts
from bmsd.logs.headings import Heading
from bmsd.logs.layout import REQUIRED, candidates, choose_columns, is_unit_row, read_headings
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.numerals import decimal_mark, looks_numeric, to_floats, written_unit
from bmsd.logs.options import LogOptions

MAX_TITLE_ROWS = 1000
MAX_ROWS_WITHOUT_DATA = 2_000_000
HISTORY_HEADER = ("entity_id", "state", "last_changed")
_SAMPLE_ROWS = 60
_DISCHARGING = re.compile(r"\s*(d|.*(dch|disch).*)\s*", re.IGNORECASE)

Row = Sequence[Any]


class Rows(NamedTuple):
    lines: Sequence[int]
    cells: list[Row]
    done: float
    """The share of the file read, after these."""
    starts_part: bool = False


class Header(NamedTuple):
    score: tuple[int, int]
    """How many of the required roles it names, and how many rows below it bear that out."""
    index: int
    data_index: int
    """The first row below the header and its units."""
    headings: list[Heading]

    @property
    def is_complete(self) -> bool:
        return self.score[0] == len(REQUIRED)

    @property
    def names(self) -> list[str]:
        return [heading.text.lower() for heading in self.headings]

    @property
    def is_history(self) -> bool:
        return set(HISTORY_HEADER) <= set(self.names)


def is_blank(row: Row) -> bool:
    return not any(str(cell).strip() for cell in row)


def find_header(rows: Sequence[Row], options: LogOptions) -> Header | None:
    """The row that reads most like a log's header, below any title block."""
    filled = [index for index, row in enumerate(rows) if not is_blank(row)]
    best = None
    for position, index in enumerate(filled):
        row = rows[index]
        if index > MAX_TITLE_ROWS or (best and best.is_complete and best.score[1]):
            break
        below = filled[position + 1 : position + 12]
        if len(row) < 2:
            continue
        if sum(map(looks_numeric, row[:20])) >= 2:
            # Data, which may have no header: then the user gives the columns by number.
            headings, data_index = read_headings([""] * len(row)), index
        elif below and is_unit_row(rows[below[0]]):
            headings, data_index = read_headings(row, rows[below[0]]), below[0] + 1
        else:
            headings, data_index = read_headings(row), index + 1
        header = Header((len(REQUIRED), 1), index, data_index, headings)
        if not header.is_history:
            header = header._replace(score=_score(headings, [rows[i] for i in below], options))
            if data_index == index and best and best.score[1] and header.score <= best.score:
                break
        if header.score[0] and (best is None or header.score > best.score):
            best = header
    return best


def _score(headings: list[Heading], below: list[Row], options: LogOptions) -> tuple[int, int]:
    found = {role: candidates(headings, role, options) for role in REQUIRED}
    found["voltage"] = found["voltage"] or candidates(headings, "cell", options)
    numeric = [indices[0] for role, indices in found.items() if indices and role != "time"]
    borne_out = sum(
        len(row) > 1 and all(index < len(row) and looks_numeric(row[index]) for index in numeric)
        for row in below
    )
    return sum(map(bool, found.values())), borne_out


def no_header(notes: Notes) -> Exception:
    return notes.error(
        "no header that names time, current and voltage; add the line "
        "time_s,current_a,voltage_v, or give --time-column, --current-column and --voltage-column"
    )


def choose_decimal_mark(
    cells: Iterable[Any], options: LogOptions, notes: Notes, commas_likely: bool
) -> str:
    if options.decimal:
        return "." if options.decimal == "point" else ","
    mark, doubtful = decimal_mark(cells)
    if mark is None and doubtful is not None:
        if not commas_likely:
            raise notes.error(
                f"the comma in {quoted(doubtful)} could mark decimals (--decimal comma) or "
                "thousands (--decimal point)"
            )
        notes.say(f"the comma in {quoted(doubtful)} is taken to mark decimals (--decimal)")
        return ","
    return mark or "."


def read_table(
    header: Header, rows: Iterator[Rows], options: LogOptions, notes: Notes, commas_likely: bool
) -> RawLog:
    """`rows` are those below the header."""
    first = next(rows, None)
    if first is None:
        found = "; ".join(notes.texts())
        raise notes.error("no rows of data below the header" + (f" ({found})" if found else ""))
    table = _Table(header, first, options, notes, commas_likely)
    blocks = table.blocks(chain([first], rows))
    return RawLog(table.layout, blocks, table.start, time_in_seconds=table.clock is not None)


def regular_rows(chunks: Iterator[Rows], width: int, notes: Notes) -> Iterator[Rows]:
    """Rows as wide as the header, without the blank ones."""
    rows_without_data, starts_part = 0, False
    for rows in chunks:
        starts_part |= rows.starts_part
        count = len(rows.cells)
        if set(map(len, rows.cells)) != {width} or not all(map(any, rows.cells)):
            lines, cells, too_wide = [], [], []
            for line, row in zip(rows.lines, rows.cells, strict=True):
                if len(row) > width and not is_blank(row[width:]):
                    too_wide.append(line)
                elif (any(row) and not is_blank(row)) or 0 in row:
                    lines.append(line)
                    cells.append([*row[:width], *[""] * (width - len(row))])
            notes.count("rows skipped for having more fields than the header", too_wide)
            rows = rows._replace(lines=lines, cells=cells)
        rows_without_data = 0 if rows.cells else rows_without_data + count
        if rows_without_data > MAX_ROWS_WITHOUT_DATA:
            raise notes.error(f"over {MAX_ROWS_WITHOUT_DATA:,} rows on end without data")
        if rows.cells:
            yield rows._replace(starts_part=starts_part)
            starts_part = False


class _Table:
    def __init__(
        self, header: Header, first: Rows, options: LogOptions, notes: Notes, commas_likely: bool
    ) -> None:
        spread = first.cells[:: max(1, len(first.cells) // _SAMPLE_ROWS)] + first.cells[-1:]
        self._sample = list(zip(*spread, strict=True))
        headings = list(map(_with_cell_unit, header.headings, self._sample))
        self.layout = choose_columns(headings, options, notes, header.index + 1)
        read = [index for indices in self.layout.columns.values() for index in indices]
        cells = chain.from_iterable(self._sample[index] for index in read)
        self._mark = choose_decimal_mark(cells, options, notes, commas_likely)
        clocks = [index for index, item in enumerate(headings) if item.role == "time"]
        self._time_columns = self._with_its_other_half(self.layout.columns["time"][0], clocks)
        self.clock = None
        if len(self._time_columns) > 1 or _is_text_time(self._sample[self._time_columns[0]]):
            self.clock = Clock(options, notes, self._stamps(spread))
        dates = (first_date(self._sample[index], options, notes) for index in clocks)
        self._date = next(filter(None, dates), None)

    def start(self) -> datetime | None:
        return (self.clock and self.clock.start()) or self._date

    def _with_its_other_half(self, chosen: int, clocks: list[int]) -> list[int]:
        """The date and the time of day, where they stand in two columns."""
        kinds = {
            index: Counter(map(stamp_parts, islice(self._sample[index], 5))).most_common(1)[0][0]
            for index in (chosen, *clocks)
        }
        dates = [index for index, kind in kinds.items() if kind == (True, False)]
        times = [index for index, kind in kinds.items() if kind == (False, True)]
        is_elapsed = self.layout.headings[chosen].rank > 4
        paired = dates[:1] + times[:1]
        return paired if len(paired) == 2 and chosen in paired and not is_elapsed else [chosen]

    def _stamps(self, cells: list[Row]) -> list[Any]:
        stamps = map(itemgetter(*self._time_columns), cells)
        if len(self._time_columns) == 1:
            return list(stamps)
        return [f"{day} {time}" if str(time).strip() else "" for day, time in stamps]

    def blocks(self, chunks: Iterator[Rows]) -> Iterator[Block]:
        done = 0.0
        for rows in chunks:
            block = self._block(rows, done)
            block["join"][0] = rows.starts_part
            done = rows.done
            yield block

    def _block(self, rows: Rows, done: float) -> Block:
        def column(role: str, index: int) -> Floats:
            if role == "time" and self.clock:
                return self.clock.seconds(self._stamps(rows.cells), rows.lines)
            cells = list(map(itemgetter(index), rows.cells))
            if role == "mode":
                says = {cell: bool(_DISCHARGING.fullmatch(str(cell)[:40])) for cell in set(cells)}
                return np.array([says[cell] for cell in cells], dtype=np.float64)
            return to_floats(cells, self._mark, self.layout.headings[index].unit)

        return build_block(self.layout, column, rows.lines, (done, rows.done))


def _with_cell_unit(heading: Heading, cells: Sequence[Any]) -> Heading:
    if heading.role and heading.unit is None:
        return heading._replace(unit=written_unit(cells[0]) or written_unit(cells[-1]))
    return heading


def _is_text_time(cells: Sequence[Any]) -> bool:
    numbers = sum(looks_numeric(cell) and not COMPACT_STAMP.match(str(cell)) for cell in cells)
    return sum(any(stamp_parts(cell)) for cell in cells) > numbers

"""From rows of cells, out of a text file or a sheet, to blocks of numbers."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from itertools import chain, compress, islice
from operator import not_
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmsd.logs.blocks import Block, RawLog, build_block
from bmsd.logs.columns.clock import COMPACT_STAMP, Clock, first_date, stamp_parts
from bmsd.logs.columns.header import Header, Row, is_blank
from bmsd.logs.columns.headings import DATE_RANK, STEP_CLOCK_RANK, Heading, unit_key
from bmsd.logs.columns.layout import REQUIRED, candidates, choose_columns, read_headings
from bmsd.logs.columns.numerals import decimal_mark, looks_numeric, to_floats, written_unit
from bmsd.logs.columns.rows import Grid, Rows
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions

MAX_ROWS_WITHOUT_DATA = 1_000_000
_SAMPLE_ROWS = 60
_DISCHARGING = re.compile(r"\s*(d|.*(dch|disch).*)\s*", re.IGNORECASE)
_IMPEDANCE = re.compile(r"zreal|zim|\b(re|im)\(z\)|real impedance", re.IGNORECASE)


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
    first = next(rows := _without_summaries(rows, header, notes), None)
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
        if not isinstance(rows.cells, Grid) and (
            set(map(len, rows.cells)) != {width} or not all(map(any, rows.cells))
        ):
            lines, too_wide = [], []
            cells: list[Row] = []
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


def _without_summaries(chunks: Iterator[Rows], header: Header, notes: Notes) -> Iterator[Rows]:
    """Where the samples are indented, rows that begin further left sum up a cycle or a step."""
    indent = next((index for index, item in enumerate(header.headings) if item.text), 0)
    for number, rows in enumerate(chunks):
        if indent:
            indented = [is_blank(row[:indent]) for row in rows.cells]
            if number == 0 and 2 * sum(indented) < len(indented):
                indent = 0
            elif not all(indented):
                outdented = list(compress(rows.lines, map(not_, indented)))
                notes.count("summary rows skipped", outdented)
                lines, cells = compress(rows.lines, indented), compress(rows.cells, indented)
                rows = rows._replace(lines=list(lines), cells=list(cells))
        if rows.cells:
            yield rows


class _Table:
    def __init__(
        self, header: Header, first: Rows, options: LogOptions, notes: Notes, commas_likely: bool
    ) -> None:
        spread = [*first.cells[:: max(1, len(first.cells) // _SAMPLE_ROWS)], first.cells[-1]]
        self._sample: list[Row] = list(zip(*spread, strict=True))
        self._names, self._notes = header.names, notes
        if options.time_column is None:
            _refuse_impedance(header.headings, self._sample, notes)
        headings = _as_filled(list(map(_with_cell_unit, header.headings, self._sample)), first)
        self.layout = choose_columns(headings, options, notes, header.position + 1)
        read = [index for indices in self.layout.columns.values() for index in indices]
        cells = chain.from_iterable(self._sample[index] for index in read)
        self._mark = choose_decimal_mark(cells, options, notes, commas_likely)
        clocks = [index for index, item in enumerate(headings) if item.role == "time"]
        self._time_columns = self._with_its_other_half(self.layout.columns["time"][0], clocks)
        self.clock = None
        if len(self._time_columns) > 1 or is_text_time(self._sample[self._time_columns[0]]):
            self.clock = Clock(options, notes, self._stamps(Rows([], spread, 0)))
        self._step_clock = self._text_step_clock(options)
        dates = (first_date(self._sample[index], options, notes) for index in clocks)
        self._date = next(filter(None, dates), None)
        if self._date and self.clock:
            first_s = self.clock.seconds(self._stamps(first)[:1], first.lines)[0]
            self._date = self._date - timedelta(seconds=first_s) if 0 <= first_s < 1e9 else None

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

    def _text_step_clock(self, options: LogOptions) -> Clock | None:
        cells = [cell for i in self.layout.columns.get("step_time", []) for cell in self._sample[i]]
        if not is_text_time(cells):
            return None
        # It only refines the time, so "12:30" is no reason to stop and ask.
        return Clock(options.model_copy(update={"time_unit": "h"}), self._notes, cells)

    def _stamps(self, rows: Rows) -> list[Any]:
        if len(self._time_columns) == 1:
            return rows.column(self._time_columns[0])
        stamps = zip(*map(rows.column, self._time_columns), strict=True)
        return [f"{day} {time}" if str(time).strip() else "" for day, time in stamps]

    def blocks(self, chunks: Iterator[Rows]) -> Iterator[Block]:
        done = 0.0
        for rows in chunks:
            block = self._block(rows, done)
            block["join"][0] = rows.starts_part
            for index in np.flatnonzero(np.isnan(block["current"]))[:_SAMPLE_ROWS].tolist():
                self._refuse_other_header(rows.cells[index], rows.lines[index])
            done = rows.done
            yield block

    def _refuse_other_header(self, row: Row, line: int) -> None:
        """Files get joined end to end, and loggers reconfigured."""
        if any(map(looks_numeric, row)) or [unit_key(str(cell)) for cell in row] == self._names:
            return
        headings = read_headings(row)
        if all(candidates(headings, role, LogOptions()) for role in REQUIRED):
            raise self._notes.error("a new header with other columns; split the file here", line)

    def _block(self, rows: Rows, done: float) -> Block:
        def column(role: str, index: int) -> NDArray[Any]:
            if role == "time" and self.clock:
                return self.clock.seconds(self._stamps(rows), rows.lines)
            if role == "step_time" and self._step_clock:
                return self._step_clock.seconds(rows.column(index), rows.lines)
            if role == "bms_alarms":
                return np.array(rows.column(index), dtype=object)
            if role == "mode":
                cells = rows.column(index)
                says = {cell: bool(_DISCHARGING.fullmatch(str(cell)[:40])) for cell in set(cells)}
                return np.array([says[cell] for cell in cells], dtype=np.float64)
            return rows.numbers(index, self._mark, self.layout.headings[index].unit)

        return build_block(self.layout, column, rows.lines, (done, rows.done))


def _refuse_impedance(headings: list[Heading], sample: list[Row], notes: Notes) -> None:
    """Some cyclers export these columns with every test, and fill them with zeros."""
    frequencies = [
        np.nan_to_num(to_floats(cells, ",", None))
        for heading, cells in zip(headings, sample, strict=True)
        if "freq" in heading.text.lower()
    ]
    is_swept = any(np.mean(values > 0) > 0.5 for values in frequencies)
    if is_swept and any(_IMPEDANCE.search(heading.text) for heading in headings):
        raise notes.error(
            "this is an impedance sweep, not a log over time; leave it out, or read its "
            "rows as a log by naming --time-column"
        )


def _as_filled(headings: list[Heading], first: Rows) -> list[Heading]:
    """An empty column yields to a filled one, and dates are a time under any heading."""
    if any(heading.role == "version" for heading in headings):
        return headings
    filled = [any(cell != "" for cell in first.column(index)) for index in range(len(headings))]
    roles = {heading.role for heading in compress(headings, filled)}
    headings = [
        heading if is_filled or heading.role not in roles else heading._replace(role="")
        for heading, is_filled in zip(headings, filled, strict=True)
    ]
    if "time" not in roles:
        for index, cell in enumerate(first.cells[len(first.cells) // 2]):
            if any(stamp_parts(cell)) and not looks_numeric(cell):
                headings[index] = headings[index]._replace(role="time", rank=DATE_RANK)
    return headings


def _with_cell_unit(heading: Heading, cells: Sequence[Any]) -> Heading:
    if heading.role == "time" and heading.rank == STEP_CLOCK_RANK and is_text_time(cells):
        return heading._replace(unit="s")
    if heading.role and heading.unit is None:
        return heading._replace(unit=next(filter(None, map(written_unit, cells)), None))
    return heading


def is_text_time(cells: Sequence[Any]) -> bool:
    numbers = sum(looks_numeric(cell) and not COMPACT_STAMP.match(str(cell)) for cell in cells)
    return sum(any(stamp_parts(cell)) for cell in cells) > numbers

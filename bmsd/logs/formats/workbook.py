"""Workbooks: xlsx, xls, xlsb and ods, whatever the file's extension."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator

from python_calamine import CalamineError, CalamineWorkbook

from bmsd.logs.columns.header import Header, Row, find_header, no_header
from bmsd.logs.columns.rows import Rows
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions
from bmsd.settings import suggest

MAX_UNPACKED_BYTES = 500_000_000
MAX_CELLS = 20_000_000
_CHUNK_ROWS = 8192
_EXTENT = re.compile(rb'<(?:\w+:)?dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"')


def read_workbook(data: bytes, options: LogOptions, notes: Notes) -> tuple[Header, Iterator[Rows]]:
    """The header of the longest sheet with a log, and the rows of every sheet with that header."""
    notes.place = "row"
    sheets = _load(data, options, notes)
    found = {name: find_header(rows, options) for name, rows in sheets.items()}
    headers = {name: header for name, header in found.items() if header}
    if not headers:
        raise no_header(notes)
    main = headers[max(headers, key=lambda name: (headers[name].roles, len(sheets[name])))]
    parts = {name: header for name, header in headers.items() if header.names == main.names}
    if len(parts) > 1:
        notes.say(f"sheets joined in order: {', '.join(map(quoted, parts))} (--sheet)")
    others = [name for name, header in headers.items() if header.is_certain and name not in parts]
    if others:
        notes.say(
            f"sheets with other columns, not read: {', '.join(map(quoted, others))} (--sheet)"
        )
    return main, _rows([(sheets[name], header.data_position) for name, header in parts.items()])


def _rows(parts: list[tuple[list[Row], int]]) -> Iterator[Rows]:
    total, passed = sum(len(rows) for rows, _ in parts), 0
    for rows, data_index in parts:
        for first in range(data_index, len(rows), _CHUNK_ROWS):
            end = min(first + _CHUNK_ROWS, len(rows))
            starts_part = passed > 0 and first == data_index
            yield Rows(
                range(first + 1, end + 1), rows[first:end], (passed + end) / total, starts_part
            )
        passed += len(rows)


def _load(data: bytes, options: LogOptions, notes: Notes) -> dict[str, list[Row]]:
    try:
        if data.startswith(b"PK"):
            _check_archive(data, notes)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        if options.sheet is not None:
            if options.sheet not in names:
                raise notes.error(
                    f"no sheet {quoted(options.sheet)}; {suggest(options.sheet, names)}"
                )
            names = [options.sheet]
        sheets: dict[str, list[Row]] = {}
        cells = 0
        for name in names:
            sheet = book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            cells += (last_row + 1) * (last_column + 1)
            _check_cells(cells, notes)
            sheets[name] = list(sheet.to_python(skip_empty_area=False))
    except BaseException as error:
        damaged = (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
        # The library is written in Rust, whose panics are no `Exception` and cannot be imported.
        if not isinstance(error, damaged) and type(error).__name__ != "PanicException":
            raise
        raise notes.error(
            f"cannot read it as a workbook ({quoted(error)}); save it again as xlsx or CSV, "
            "without a password"
        ) from None
    return sheets


def _check_archive(data: bytes, notes: Notes) -> None:
    """Refuse what would not fit in memory before the library unpacks it."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
        if not {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
            raise notes.error("this is a zip archive, not a workbook; unpack it first")
        if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
            raise notes.error(
                f"unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB, the limit for a workbook; "
                "export it as CSV"
            )
        for member in members:
            if "worksheets/" in member.filename:
                with archive.open(member) as sheet:
                    extent = _EXTENT.search(sheet.read(4096))
                if extent:
                    letters = enumerate(reversed(extent[1]))
                    columns = sum((letter - ord("A") + 1) * 26**place for place, letter in letters)
                    _check_cells(columns * int(extent[2]), notes)


def _check_cells(cells: int, notes: Notes) -> None:
    if cells > MAX_CELLS:
        raise notes.error(f"over {MAX_CELLS:,} cells, the limit for a workbook; export it as CSV")

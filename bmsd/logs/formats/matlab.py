"""MATLAB files: structs, or plain variables, whose fields are the columns."""

import io
import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat

from bmsd.logs.blocks import Block, RawLog, build_block
from bmsd.logs.columns.clock import first_date
from bmsd.logs.columns.headings import read_heading
from bmsd.logs.columns.layout import REQUIRED, Layout, candidates, choose_columns, read_headings
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions
from bmsd.settings import suggest

MAX_UNPACKED_BYTES = 500_000_000
_HEADER_BYTES = 128
_COMPRESSED = 15
_DEEPEST_STRUCT = 6

Fields = dict[str, NDArray[Any]]


def read_matlab(data: bytes, options: LogOptions, notes: Notes) -> RawLog:
    notes.place = "sample"
    structs = dict(_structs("", _load(data, notes), 0))
    if options.sheet is not None:
        wanted = options.sheet
        named = {
            name: item for name, item in structs.items() if wanted in (name, name.split(".")[-1])
        }
        if not named:
            raise notes.error(
                f"no struct {quoted(wanted)}; {suggest(wanted, filter(None, structs))}"
            )
        structs = named
    tables = {
        name: table for name, fields in structs.items() if (table := _vectors(fields, options))
    }
    if not tables:
        raise notes.error("holds no numeric vectors; save time, current and voltage as vectors")
    main = max(tables.values(), key=lambda table: _likeness(table, options))
    names = list(main)
    layout = choose_columns(read_headings(names), options, notes, noun="field")
    needed = {names[layout.columns[role][0]] for role in REQUIRED if role in layout.columns}
    parts = {name: table for name, table in tables.items() if needed <= set(table)}
    if len(parts) > 1:
        shown = [*map(quoted, list(parts)[:6]), *["..."] * (len(parts) > 6)]
        notes.say(f"structs joined in order: {', '.join(shown)} (--sheet)")
    for name, table in tables.items():
        if name not in parts and _roles_in(table, options) == len(REQUIRED):
            notes.say(f"struct with other fields, not read: {quoted(name)} (--sheet)")
    start = first_date(_stamps(structs[next(iter(parts))]), options, notes)
    return RawLog(layout, _blocks(list(parts.values()), names, layout), lambda: start)


def _load(data: bytes, notes: Notes) -> Fields:
    if data.startswith(b"MATLAB 7.3"):
        raise notes.error("MATLAB's version 7.3 format is not read; save it with save(..., '-v7')")
    try:
        if _unpacked_bytes(data) <= MAX_UNPACKED_BYTES:
            with warnings.catch_warnings(action="ignore"):
                variables = loadmat(io.BytesIO(data))
            return {name: value for name, value in variables.items() if not name.startswith("__")}
    # SciPy reports a damaged file with almost any exception.
    except Exception as error:
        raise notes.error(f"a damaged MATLAB file ({quoted(error)}); save it again") from None
    raise notes.error(
        f"unpacks to over {MAX_UNPACKED_BYTES // 10**6} MB, the limit for a MATLAB file; "
        "export it as CSV"
    )


def _unpacked_bytes(data: bytes) -> int:
    """The size that the variables declare, read without unpacking them."""
    tag = struct.Struct("<II" if data[126:128] == b"IM" else ">II")
    position, total = _HEADER_BYTES, 0
    while position < len(data):
        kind, length = tag.unpack_from(data, position)
        position += tag.size
        if position + length > len(data):
            raise EOFError("it is cut off")
        if kind == _COMPRESSED:
            inner = zlib.decompressobj().decompress(data[position : position + 1024], tag.size)
            total += tag.unpack(inner)[1]
        else:
            total += length
        position += length
    return total


def _structs(name: str, fields: Fields, depth: int) -> Iterator[tuple[str, Fields]]:
    """These fields, and every struct below them, in the order stored."""
    yield name, fields
    for field, value in fields.items():
        if not isinstance(value, np.ndarray) or depth >= _DEEPEST_STRUCT:
            continue
        if value.dtype.names or value.dtype == object:
            for index, item in enumerate(value.ravel(order="F"), 1):
                path = f"{name}.{field}".lstrip(".") + (f"({index})" if value.size > 1 else "")
                if value.dtype.names:
                    yield from _structs(path, {k: item[k] for k in value.dtype.names}, depth + 1)
                elif isinstance(item, np.ndarray) and (item.dtype.names or item.dtype == object):
                    # A cell array; its own "struct" holds nothing but the item.
                    yield from islice(_structs("", {path: item}, depth + 1), 1, None)


def _vectors(fields: Fields, options: LogOptions) -> dict[str, Floats]:
    """The real vectors of one length that are most like a log, else the longest."""
    by_length: dict[int, dict[str, Floats]] = defaultdict(dict)
    for name, value in fields.items():
        is_real = isinstance(value, np.ndarray) and value.dtype.kind in "fiub"
        if is_real and value.size == max(value.shape, default=0) > 0:
            by_length[value.size][name] = value.ravel().astype(np.float64)
    return max(by_length.values(), key=lambda table: _likeness(table, options), default={})


def _likeness(table: dict[str, Floats], options: LogOptions) -> tuple[bool, int, int]:
    # Scalars named like columns are a test's settings.
    return _length(table) > 1, _roles_in(table, options), _length(table)


def _length(table: dict[str, Floats]) -> int:
    return len(next(iter(table.values())))


def _roles_in(table: dict[str, Floats], options: LogOptions) -> int:
    headings = read_headings(list(table))
    return sum(bool(candidates(headings, role, options)) for role in REQUIRED)


def _stamps(fields: Fields) -> list[str]:
    """The first and last of a cell array of dates."""
    for name, value in fields.items():
        is_cells = isinstance(value, np.ndarray) and value.dtype == object and value.size
        if is_cells and read_heading(name).role == "time":
            return ["".join(map(str, np.ravel(cell))) for cell in value.ravel()[[0, -1]]]
    return []


def _blocks(parts: list[dict[str, Floats]], names: list[str], layout: Layout) -> Iterator[Block]:
    total, passed = sum(map(_length, parts)), 0
    for table in parts:
        count = _length(table)

        def column(role: str, index: int, table: dict[str, Floats] = table) -> Floats:
            # A numeric mode says nothing of the current's direction.
            known = role != "mode" and names[index] in table
            return table[names[index]] if known else np.full(_length(table), np.nan)

        lines = np.arange(passed + 1, passed + count + 1)
        block = build_block(layout, column, lines, (passed / total, (passed + count) / total))
        block["gap"][0] = block["join"][0] = passed > 0
        passed += count
        yield block

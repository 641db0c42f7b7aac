"""Parquet files, read a batch of rows at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from bmsd.base.extras import missing_extra
from bmsd.logs.columns.header import Header
from bmsd.logs.columns.headings import DATE_RANK, Heading
from bmsd.logs.columns.layout import read_headings
from bmsd.logs.columns.numerals import to_floats
from bmsd.logs.columns.rows import Grid, Rows
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes, quoted

_BATCH_ROWS = 8192
_BUFFER_BYTES = 1 << 18


def read_parquet(file: BinaryIO, notes: Notes) -> tuple[Header, Iterator[Rows]]:
    notes.place = "row"
    try:
        import pyarrow.parquet
    except ImportError:
        raise notes.error(str(missing_extra("parquet", "a Parquet file"))) from None
    with _as_damage(notes):
        table = pyarrow.parquet.ParquetFile(file, buffer_size=_BUFFER_BYTES, pre_buffer=False)
        columns = _columns(table.schema_arrow.empty_table())
    types = [column.type for column in columns.values()]
    headings = list(map(_with_type, read_headings(list(columns)), types))
    return Header(headings, 0, 0), _rows(table, notes)


@contextmanager
def _as_damage(notes: Notes) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (pyarrow.ArrowException, OSError, ValueError, OverflowError) as error:
        raise notes.error(f"a damaged Parquet file ({quoted(error)}); copy it again") from None


def _columns(table: Any) -> dict[str, Any]:
    """A struct's fields are columns too."""
    flat = table.flatten()
    return dict(zip(flat.column_names, flat.columns, strict=True))


def _with_type(heading: Heading, kind: Any) -> Heading:
    """A date or a duration is a time in microseconds under any name, such as a nameless index."""
    from pyarrow import types

    if types.is_timestamp(kind) or types.is_duration(kind):
        rank = heading.rank if heading.role == "time" else DATE_RANK - 1
        return heading._replace(role="time", rank=rank, unit="us")
    return heading


def _rows(table: Any, notes: Notes) -> Iterator[Rows]:
    import pyarrow

    passed = 0
    with _as_damage(notes):
        for batch in table.iter_batches(_BATCH_ROWS, use_threads=False):
            columns = _columns(pyarrow.Table.from_batches([batch])).values()
            lines = range(passed + 1, passed + len(batch) + 1)
            passed += len(batch)
            grid = _ArrowGrid([_simple(column) for column in columns])
            yield Rows(lines, grid, passed / max(table.metadata.num_rows, 1))


def _simple(column: Any) -> Any:
    """Floats or text; what is neither is left empty."""
    import pyarrow
    from pyarrow import types

    kind = column.type
    if types.is_timestamp(kind) or types.is_duration(kind):
        fine = pyarrow.duration("us") if types.is_duration(kind) else pyarrow.timestamp("us")
        column = column.cast(fine, safe=False).cast(pyarrow.int64())
    elif types.is_nested(kind):
        return pyarrow.nulls(len(column), pyarrow.float64())
    elif not (types.is_integer(kind) or types.is_floating(kind) or types.is_boolean(kind)):
        try:
            return column.cast(pyarrow.string())
        except pyarrow.ArrowException:
            return pyarrow.nulls(len(column), pyarrow.float64())
    return column.cast(pyarrow.float64(), safe=False)


class _ArrowGrid(Grid):
    def __init__(self, columns: list[Any]) -> None:
        self._columns = columns
        self.width = len(columns)

    def __len__(self) -> int:
        return len(self._columns[0]) if self._columns else 0

    def column(self, index: int, rows: slice) -> list[Any]:
        cells = self._columns[index][rows].to_pylist()
        return ["" if cell is None or cell != cell else cell for cell in cells]

    def numbers(self, index: int, mark: str, unit: str | None) -> Floats:
        if self._columns[index].type == "double":
            return np.array(self._columns[index], dtype=np.float64)
        return to_floats(self.column(index, slice(None)), mark, unit)

"""A stretch of a table's rows, as the formats hand it on."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

from bmsd.logs.columns.header import Row
from bmsd.logs.columns.numerals import to_floats
from bmsd.logs.log import Floats


class Grid(Sequence[Row]):
    """Rows as wide as the header, none blank, whose numbers need no Python object for each."""

    width: int

    @abstractmethod
    def column(self, index: int, rows: slice) -> list[Any]: ...

    @abstractmethod
    def numbers(self, index: int, mark: str, unit: str | None) -> Floats:
        """What `to_floats` gives for the column."""

    def __getitem__(self, rows: Any) -> Any:
        if isinstance(rows, slice):
            return list(zip(*(self.column(i, rows) for i in range(self.width)), strict=True))
        first = range(len(self))[rows]
        return self[first : first + 1][0]

    def __iter__(self) -> Iterator[Row]:
        rows: list[Row] = self[:]
        return iter(rows)


class Rows(NamedTuple):
    lines: Sequence[int]
    cells: Sequence[Row]
    done: float
    """The share of the file read, after these."""
    starts_part: bool = False

    def column(self, index: int) -> list[Any]:
        if isinstance(self.cells, Grid):
            return self.cells.column(index, slice(None))
        return list(map(itemgetter(index), self.cells))

    def numbers(self, index: int, mark: str, unit: str | None) -> Floats:
        if isinstance(self.cells, Grid):
            return self.cells.numbers(index, mark, unit)
        return to_floats(self.column(index), mark, unit)

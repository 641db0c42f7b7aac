"""The fast way through regular text: cells are found and read as arrays of bytes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmsd.logs.columns.numerals import to_floats
from bmsd.logs.columns.rows import Grid
from bmsd.logs.log import Floats

# Up to here the digits and the power of ten are both exact, so their ratio is what `float` gives.
_MOST_DIGITS = 15
_POWERS = np.array([float(10**power) for power in range(_MOST_DIGITS + 3)])
_LINE_END, _QUOTE = ord("\n"), ord('"')


class TextGrid(Grid):
    def __init__(self, data: bytes, starts: NDArray[np.intp], ends: NDArray[np.intp]) -> None:
        self._data, self._starts, self._ends = data, starts, ends
        self.width = ends.shape[1]

    @classmethod
    def of(cls, text: str, separator: str, width: int) -> "TextGrid | None":
        """None unless each of the lines, which all end, has `width` cells and is not blank.

        Quotes may stand only around a whole cell that holds no separator.
        """
        data = text.encode(errors="replace")
        codes = np.frombuffer(data, np.uint8)
        is_line_end = codes == _LINE_END
        ends: NDArray[np.intp] = np.flatnonzero(is_line_end | (codes == ord(separator)))
        count = np.count_nonzero(is_line_end)
        if not count or len(ends) != count * width:
            return None
        starts: NDArray[np.intp] = np.append(0, ends[:-1] + 1).reshape(count, width)
        ends = ends.reshape(count, width)
        if not is_line_end[ends[:, -1]].all():
            return None
        if quotes := data.count(b'"'):
            quoted = (codes[starts] == _QUOTE) & (codes[ends - 1] == _QUOTE) & (ends - starts > 1)
            if 2 * np.count_nonzero(quoted) != quotes:
                return None
            starts, ends = starts + quoted, ends - quoted
        return cls(data, starts, ends) if (ends > starts).any(axis=1).all() else None

    def __len__(self) -> int:
        return len(self._ends)

    def column(self, index: int, rows: slice | NDArray[Any]) -> list[Any]:
        data, starts, ends = self._data, self._starts[rows, index], self._ends[rows, index]
        places = zip(starts.tolist(), ends.tolist(), strict=True)
        return [data[start:end].decode() for start, end in places]

    def numbers(self, index: int, mark: str, unit: str | None) -> Floats:
        codes = np.frombuffer(self._data, np.uint8)
        starts, ends = self._starts[:, index].copy(), self._ends[:, index].copy()
        starts += (codes[starts] == ord(" ")) & (starts < ends)
        lengths = ends - starts
        whole = np.zeros(len(self))
        digits, marks, decimals = np.zeros((3, len(self)), dtype=np.uint8)
        for place in range(min(int(lengths.max()), _MOST_DIGITS + 2)):
            # Past its end, a cell reads as its separator or closing quote.
            code = codes[np.minimum(starts + place, ends)]
            digit = code - np.uint8(ord("0"))
            is_digit = digit < 10
            whole = np.where(is_digit, whole * 10 + digit, whole)
            digits += is_digit
            decimals += is_digit & (marks > 0)
            marks += (code == ord(mark)) & (place < lengths)
        is_negative = codes[starts] == ord("-")
        values: Floats = np.where(is_negative, -whole, whole) / _POWERS[decimals]
        is_plain = (digits + marks + is_negative == lengths) & (marks <= 1)
        is_plain &= (digits > 0) & (digits <= _MOST_DIGITS)
        values[~is_plain] = np.nan
        if np.any(others := ~is_plain & (lengths > 0)):
            values[others] = to_floats(self.column(index, others), mark, unit)
        return values

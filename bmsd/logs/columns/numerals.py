"""Numbers as loggers, spreadsheets and people write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from bmsd.logs.columns.headings import UNITS, unit_key
from bmsd.logs.log import Floats

_LONGEST_NUMBER = 64
_DASHES = str.maketrans("\u2212\u2013\u2010", "---")
_WRITTEN = re.compile(
    r"(?P<open>\()?(?P<sign>[-+]?) ?(?P<digits>[.,]?\d(?:[\d.,]|[ '\u2019]\d{3})*)"
    r"(?P<power>[eE][-+]?\d+)?(?P<after>-)? *(?P<unit>[^\d()]{0,12})(?(open)\))"
)
_PREFIXES = {"mA": -3, "uA": -6, "mV": -3, "uV": -6, "mW": -3, "kW": 3}
_GROUPED = {
    mark: re.compile(rf"[1-9]\d{{0,2}}(?:(?:{group}\d\d)*{group}\d{{3}})+(?:[{mark}]\d*)?")
    for mark, group in ((".", "[, '\u2019]"), (",", "[. '\u2019]"))
}
_PLAIN = {mark: re.compile(rf"\d*(?:[{mark}]\d*)?") for mark in ".,"}


def _match(cell: Any) -> re.Match[str] | None:
    if not isinstance(cell, str) or len(cell) > _LONGEST_NUMBER:
        return None
    text = unicodedata.normalize("NFKC", cell).translate(_DASHES)
    return _WRITTEN.fullmatch(text.strip(" \t\"'=\u200b\u200e\ufeff"))


def _value(digits: str, mark: str) -> float | None:
    if not (_PLAIN[mark].fullmatch(digits) or _GROUPED[mark].fullmatch(digits)):
        return None
    return float(re.sub(rf"[^\d{mark}]", "", digits).replace(",", "."))


def looks_numeric(cell: Any) -> bool:
    if isinstance(cell, int | float):
        return True
    match = _match(cell)
    if not match or (match["unit"] and unit_key(match["unit"]) not in UNITS):
        return False
    return any(_value(match["digits"], mark) is not None for mark in ".,")


def written_unit(cell: Any) -> str | None:
    """The unit in a cell such as `3.7 V`."""
    match = _match(cell)
    return unit_key(match["unit"]) if match and unit_key(match["unit"]) in UNITS else None


def decimal_mark(cells: Iterable[Any]) -> tuple[str | None, str | None]:
    """The mark that the cells prove, if any, and a cell that could have a decimal comma or not."""
    proofs = {".": 0, ",": 0}
    doubtful = None
    for cell in cells:
        if match := _match(cell):
            marks = [mark for mark in proofs if _value(match["digits"], mark) is not None]
            if len(marks) == 1:
                proofs[marks[0]] += 1
            elif marks and "," in cell:
                doubtful = cell
    return (max(proofs, key=proofs.__getitem__) if any(proofs.values()) else None), doubtful


def to_floats(cells: Sequence[Any], mark: str, unit: str | None) -> Floats:
    """NaN where a cell is no number. A cell with a unit is converted to `unit`, the column's."""
    cells = _without_unit(cells, unit)
    try:
        if mark == ".":
            return np.fromiter(map(float, cells), np.float64, len(cells))
        if "." not in (joined := "\n".join(cells)):
            points = joined.replace(",", ".").split("\n")
            if len(points) == len(cells):
                return np.fromiter(map(float, points), np.float64, len(cells))
    except (ValueError, TypeError):
        pass
    values = {cell: _to_float(cell, mark, unit) for cell in set(cells)}
    return np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))


def _without_unit(cells: Sequence[Any], unit: str | None) -> Sequence[Any]:
    """Dashboards write the column's unit in every cell; without it they read ten times as fast."""
    if not (unit and cells and written_unit(cells[0]) == unit):
        return cells
    ending = re.sub(r"^.*\d", "", cells[0])
    if _to_float(f"1{ending}", ".", unit) != 1:
        return cells
    return [cell.removesuffix(ending) if isinstance(cell, str) else cell for cell in cells]


def _power_between(written: str, wanted: str) -> int | None:
    """The power of ten from one unit to another: dashboards write 950 mA, and then 1.2 A."""
    if written not in UNITS or wanted not in UNITS:
        return None
    (quantity, symbol), (wanted_quantity, wanted_symbol) = UNITS[written], UNITS[wanted]
    is_electric = quantity in ("current", "voltage", "power")
    if quantity != wanted_quantity or not (is_electric or symbol == wanted_symbol):
        return None
    return _PREFIXES.get(symbol, 0) - _PREFIXES.get(wanted_symbol, 0)


def _to_float(cell: Any, mark: str, unit: str | None) -> float:
    if isinstance(cell, int | float):
        return float(cell)
    if not cell:
        return math.nan
    if mark == ".":
        try:
            return float(cell)
        except (ValueError, TypeError):
            pass
    match = _match(cell)
    if not match:
        return math.nan
    power = _power_between(unit_key(match["unit"]), unit or "") if match["unit"] else 0
    if power is None:
        return math.nan
    value = _value(match["digits"], mark)
    if value is None and mark == "," and "," not in match["digits"]:
        # A spreadsheet with decimal commas leaves as text what was typed with a point.
        value = _value(match["digits"], ".")
    if value is None:
        return math.nan
    power += int(match["power"][1:]) if match["power"] else 0
    if power and math.isfinite(value):
        value = float(f"{np.format_float_positional(value)}e{power}")
    return -value if match["open"] or match["after"] or match["sign"] == "-" else value

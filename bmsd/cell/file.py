"""Cell files: versioned TOML, and the built-in cells."""

from pathlib import Path
from typing import Any

import tomli_w

from bmsd.cell.curve import LARGE_LFP_AH, as_large_lfp
from bmsd.cell.names import builtin_name
from bmsd.cell.parameters import MAX_CAPACITY_AH, Cell
from bmsd.errors import UserError
from bmsd.settings import read_toml, suggest, validate

VERSION = 1
BUILTIN_DIR = Path(__file__).with_name("builtin")
MIN_CAPACITY_AH = 0.001
SAME_CELL = (0.5, 1.5)
"""A capacity within these multiples of the file's is that cell, worn or rated otherwise."""


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN_DIR.glob("*.toml"))


def load_cell(name_or_path: str, capacity_ah: float | None = None) -> Cell:
    """A built-in cell or a cell file, with the capacity of one of the user's cells if given."""
    cell = find_cell(name_or_path)
    if capacity_ah is None:
        if cell.preset:
            raise UserError(
                f"the preset {name_or_path!r} needs the capacity of one cell: "
                "give --capacity-ah, or capacity_ah in [battery]"
            )
        return cell
    check_capacity(capacity_ah)
    if not cell.preset and SAME_CELL[0] <= capacity_ah / cell.capacity_ah <= SAME_CELL[1]:
        return cell.worn(capacity_ah)
    if cell.name == "lfp" and cell.capacity_ah < LARGE_LFP_AH <= capacity_ah:
        cell = as_large_lfp(cell)
    if not cell.preset:
        # A cell of another size is another product: trust the fit no more than a preset.
        noise = find_cell(cell.chemistry).noise
        cell = cell.model_copy(update={"noise": noise, "preset": True})
    return cell.resized(capacity_ah)


def check_capacity(capacity_ah: float) -> None:
    if not MIN_CAPACITY_AH <= capacity_ah <= MAX_CAPACITY_AH:
        raise UserError(
            f"the capacity must be from {MIN_CAPACITY_AH:g} to {MAX_CAPACITY_AH:g} Ah, "
            f"not {capacity_ah:g}"
        )


def find_cell(name_or_path: str) -> Cell:
    """A built-in cell or a cell file, as it is stored."""
    names = builtin_names()
    if name_or_path in names:
        return read_cell(BUILTIN_DIR / f"{name_or_path}.toml")
    path = Path(name_or_path)
    if path.suffix or len(path.parts) > 1 or path.is_file():
        return read_cell(path)
    if (name := builtin_name(name_or_path)) in names:
        return find_cell(name)
    raise UserError(
        f"unknown cell {name_or_path!r}: neither built in nor a file; "
        f"{suggest(name_or_path, names)}"
    )


def read_cell(path: Path) -> Cell:
    """The file as it stands; a preset keeps the capacity that it was stored with."""
    values = read_toml(path, "cell file")
    version = values.pop("version", None)
    if type(version) is not int or version < 1:
        raise UserError(f"{path}: not a cell file (no `version = 1`); make one with `bmsd fit`")
    if version > VERSION:
        raise UserError(
            f"{path}: cell file version {version} is newer than this bmsd reads ({VERSION}); "
            "upgrade bmsd"
        )
    return validate(Cell, values, file=path)


def cell_text(cell: Cell) -> str:
    """The TOML of a cell, with one line for each row of a table."""
    values = {"version": VERSION, **cell.model_dump(exclude_none=True)}
    return "\n".join(["# A bmsd cell file. All values are those of one cell.", *_lines(values), ""])


def _lines(values: dict[str, Any], prefix: str = "") -> list[str]:
    keys, tables = [], []
    for key, value in values.items():
        if isinstance(value, dict):
            tables += ["", f"[{prefix}{key}]", *_lines(value, f"{prefix}{key}.")]
        elif isinstance(value, tuple | list) and value and isinstance(value[0], dict):
            for item in value:
                tables += ["", f"[[{prefix}{key}]]", *_lines(item, f"{prefix}{key}.")]
        else:
            keys.append(f"{key} = {_value(value)}")
    return keys + tables


def _value(value: Any) -> str:
    if not isinstance(value, tuple | list):
        return tomli_w.dumps({"x": value}).removeprefix("x = ").rstrip("\n")
    if value and isinstance(value[0], tuple | list):
        return "[\n" + "".join(f"  {_value(row)},\n" for row in value) + "]"
    return f"[{', '.join(map(_value, value))}]"

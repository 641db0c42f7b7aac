"""Impedance sweeps, as a Digatron tester exports them."""

import csv
import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bmsd.base.text import marked_encoding
from bmsd.cell.interface import Array
from bmsd.errors import UserError

MAX_BYTES = 2_000_000
_NEEDED = ("actfreq", "zreal1", "zimg1", "voltage")
_HEAD_BYTES = 16_384


@dataclass(frozen=True)
class Sweep:
    name: str
    frequency_hz: Array
    impedance_ohm: NDArray[np.complex128]
    voltage_v: float
    """At rest, before the sweep."""


def is_sweep(path: Path) -> bool:
    """Tells a sweep from a log by its column names."""
    try:
        return path.is_file() and "actfreq" in _read(path, _HEAD_BYTES).lower()
    except OSError:
        return False


def read_sweep(path: Path) -> Sweep:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise UserError(f"{path}: too large for a sweep (the limit is {MAX_BYTES:,} bytes)")
        lines = _read(path, MAX_BYTES).splitlines()
    except OSError as error:
        raise UserError(f"{path}: cannot read the sweep: {error.strerror}") from None
    top = next((n for n, line in enumerate(lines) if "actfreq" in line.lower()), 0)
    separator = max(";,\t", key="".join(lines[top : top + 1]).count)
    try:
        rows = list(csv.reader(lines[top:], delimiter=separator, skipinitialspace=True)) or [[]]
    except csv.Error as error:
        raise UserError(f"{path}: not a table ({error}); export the sweep as CSV") from None
    header = [name.strip().lower() for name in rows[0]]
    if not set(_NEEDED) <= set(header):
        raise UserError(
            f"{path}: an impedance sweep needs the columns ActFreq (Hz), Zreal1 and Zimg1 (mΩ) "
            "and Voltage; export it from the tester with these"
        )
    columns = [header.index(name) for name in _NEEDED]
    points = []
    for line, row in enumerate(rows[1:], start=top + 2):
        texts = [row[column].strip() if column < len(row) else "" for column in columns]
        # Without a frequency it is a row of units, of a message, or of nothing.
        if re.search(r"\d", texts[0]):
            points.append([_number(text, f"{path}, line {line}") for text in texts])
    table = np.array([point for point in points if point[0] > 0])
    if not len(table):
        raise UserError(f"{path}: no row has a frequency; export a finished sweep")
    frequency_hz, real_mohm, imaginary_mohm, voltage_v = table.T
    impedance_ohm = (real_mohm + 1j * imaginary_mohm) / 1000
    return Sweep(path.name, frequency_hz, impedance_ohm, float(voltage_v[0]))


def _read(path: Path, limit: int) -> str:
    with path.open("rb") as file:
        raw = file.read(limit)
    # Only ASCII names and numbers matter, so the title block may be in any code page.
    return raw.decode(marked_encoding(raw) or "utf-8", errors="replace").replace("\0", "")


def _number(text: str, place: str) -> float:
    try:
        value = float(text.replace(",", "."))
    except ValueError:
        value = math.nan
    if not abs(value) < 1e9:
        raise UserError(f"{place}: {text!r:.40} is not a usable number; correct or delete the row")
    return value

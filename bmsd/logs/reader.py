"""Open a log of current, voltage and temperature."""

import csv
import gzip
import io
import re
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from bmsd.errors import UserError
from bmsd.gaps import GapDetector
from bmsd.logs.log import Log
from bmsd.logs.options import LogOptions
from bmsd.sample import Sample

__all__ = ["Log", "LogOptions", "LogReader", "open_log", "read_log"]

_NAMES = {
    "time": "times?|testtimes|durationsec|steptimes|date",
    "current": "currenta?|ma",
    "voltage": "voltagev?|mv",
    "temperature": r"temperaturec?1?|batterytempdegc|ts1?",
    "net": "ah",
    "charged": "chgah|chargecapacityah",
    "discharged": "disah|dischargecapacityah",
    "step": "step|stepindex|pgmstep",
    "cycle": "cycleindex",
}
_AUTOMATIC = LogOptions()


def _tables(path: Path) -> list[dict[str, Any]]:
    raw = path.read_bytes()
    if raw.startswith(b"MATLAB"):
        from scipy.io import loadmat

        top = loadmat(path, simplify_cells=True)
        struct = next(value for value in top.values() if isinstance(value, dict))
        return [value for value in struct.values() if isinstance(value, dict)] or [struct]
    sheets: list[Any]
    if raw.startswith(b"PK"):
        from python_calamine import CalamineWorkbook

        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        sheets = [book.get_sheet_by_name(name).to_python() for name in book.sheet_names]
        sheets = [max(sheets, key=len)]
    else:
        text = (gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw).decode("utf-8-sig")
        sheets = [[row for row in csv.reader(text.splitlines()) if row]]
    return [{c[0]: c[1:] for c in zip(*rows, strict=False)} for rows in sheets]


def _columns(table: dict[str, Any]) -> dict[str, Any]:
    found = {}
    for role, pattern in _NAMES.items():
        for name, values in table.items():
            key = re.sub("[^a-z0-9]", "", name.lower())
            if role not in found and re.fullmatch(pattern, key):
                if key == "date":
                    stamps = np.array([datetime.fromisoformat(v).timestamp() for v in values])
                    values = stamps - stamps[0]
                column = np.array([np.nan if v == "" else v for v in values], dtype=float)
                column = column / 1000 if key in ("ma", "mv") else column
                if np.isfinite(column).any():
                    known = np.flatnonzero(np.isfinite(column))
                    found[role] = np.interp(np.arange(len(column)), known, column[known])
    if "charged" in found and "discharged" in found:
        found["net"] = found["charged"] - found["discharged"]
    return found


def read_log(path: Path | str, options: LogOptions = _AUTOMATIC) -> Log:
    path = Path(path)
    try:
        parts = [_columns(table) for table in _tables(path)]
        data = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        time_s, current_a, voltage_v = data["time"], data["current"], data["voltage"]
    except (OSError, ValueError, KeyError) as error:
        raise UserError(f"{path}: cannot read the log: {error}") from None
    joins = np.cumsum([len(part["time"]) for part in parts])[:-1]
    for index in np.flatnonzero(np.diff(time_s) < 0) + 1:
        time_s[index:] += time_s[index - 1]
    for index in np.flatnonzero(np.diff(time_s) <= 0) + 1:
        time_s[index] = time_s[index - 1] + 1e-7
    detector = GapDetector()
    after_gap = np.array([False, *map(detector.is_gap, np.diff(time_s).tolist())])
    after_gap[joins] = True
    notes = []
    response = np.diff(current_a) * np.diff(voltage_v)
    reversed_sign = len(response) > 1000 and response.sum() < -0.5 * np.abs(response).sum()
    if options.positive_current == "discharge" or reversed_sign:
        current_a = -current_a
        notes.append("positive current discharges in this log")
    counter_ah = data.get("net")
    if counter_ah is not None:
        for index in joins:
            counter_ah[index:] += counter_ah[index - 1] - counter_ah[index]
        counter_ah = counter_ah - counter_ah[0]
    return Log(
        path.name,
        time_s,
        current_a,
        voltage_v,
        data.get("temperature"),
        after_gap,
        counter_ah,
        notes,
        "cell" if "temperature" in data else None,
        data["step"].astype(np.int64) if "step" in data else None,
        data["cycle"].astype(np.int64) if "cycle" in data else None,
    )


class LogReader:
    def __init__(self, log: Log) -> None:
        self._log = log
        self.notes = log.notes
        self.progress = 0.0

    def __iter__(self) -> Iterator[Sample]:
        log = self._log
        count = len(log.time_s)
        heat = [None] * count if log.temperature_c is None else log.temperature_c.tolist()
        columns = (log.time_s.tolist(), log.current_a.tolist(), log.voltage_v.tolist(), heat)
        for index, row in enumerate(zip(*columns, strict=True)):
            self.progress = (index + 1) / count
            yield Sample(*row, after_gap=bool(log.after_gap[index]))


def open_log(path: Path | str, options: LogOptions = _AUTOMATIC) -> LogReader:
    return LogReader(read_log(path, options))

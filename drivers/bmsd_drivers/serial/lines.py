"""Delimited and JSON lines: their layout, and a decoder with no I/O."""

import json
import math
import re
from collections import Counter
from functools import reduce
from operator import xor
from typing import Self

from pydantic import Field, field_validator, model_validator

from bmsd.sample import Sample
from bmsd.settings import Settings, pattern, suggest
from bmsd_drivers.channels import Calibration, json_field, make_sample, number
from bmsd_drivers.clocks import ArrivalClock, DeviceClock

MAX_LINE_BYTES = 4096
_TIME_UNITS_S = {"time_s": 1.0, "time_ms": 1e-3, "time_us": 1e-6}
_PLAIN_FIELDS = ("current_a", "voltage_v", "supply_v", "skip", *_TIME_UNITS_S)
_TEMPERATURE = re.compile(r"temperature\d{0,2}_c")
_CELL = re.compile(r"cell(\d{1,3})_v")
_CHECKSUM = re.compile(rb"(.*)\*([0-9A-Fa-f]{2})", re.DOTALL)
# What firmware prints for a sensor that gave no reading.
_NO_READING = frozenset({"", "nan", "-nan", "inf", "-inf", "ovf", "none", "null", "---", "n/a"})

Values = dict[str, float]


def checksum(body: bytes) -> int:
    return reduce(xor, body, 0)


class LineFormat(Settings):
    fields: tuple[str, ...] = Field(("current_a", "voltage_v", "temperature_c"), max_length=300)
    """The line's fields in order; also `time_s`, `time_ms`, `time_us`, `temperature2_c`, \
`cell1_v`, `supply_v` and `skip`."""
    delimiter: str = Field(
        ",", pattern=pattern(r"^[^0-9A-Za-z.+*\r\n-]$", "one character that no number holds")
    )
    """Between fields; a space stands for any run of blanks."""
    checksum: bool = False
    """Refuse lines that do not end in `*` and the XOR of the bytes before it, in hexadecimal."""
    json_keys: dict[str, str] = Field(default_factory=dict)
    """For JSON lines: the key or dotted path of each field that goes by another name."""
    calibration: dict[str, Calibration] = Field(default_factory=dict)
    """A table for each field that is not yet in amperes, volts or °C."""

    @field_validator("fields")
    @classmethod
    def _check_fields(cls, fields: tuple[str, ...]) -> tuple[str, ...]:
        for name in fields:
            if not (name in _PLAIN_FIELDS or _TEMPERATURE.fullmatch(name) or _CELL.fullmatch(name)):
                choices = [*_PLAIN_FIELDS, "temperature_c", "temperature2_c", "cell1_v"]
                raise ValueError(f"unknown field {name!r}; {suggest(name, choices)}")
            if name != "skip" and fields.count(name) > 1:
                raise ValueError(f"{name} is named twice; number it, or use 'skip'")
        if not {"current_a", "voltage_v"} <= set(fields):
            raise ValueError("must include current_a and voltage_v")
        if len(_TIME_UNITS_S.keys() & fields) > 1:
            raise ValueError("has two time stamps; use 'skip' for one")
        return fields

    @model_validator(mode="after")
    def _check_tables(self) -> Self:
        named = set(self.fields) - {"skip"}
        for table, keys, allowed in (
            ("json_keys", self.json_keys.keys(), named),
            ("calibration", self.calibration.keys(), named - _TIME_UNITS_S.keys()),
        ):
            for name in keys - allowed:
                raise ValueError(
                    f"{table}.{name} is not a measured field; {suggest(name, allowed)}"
                )
        for name, calibration in self.calibration.items():
            if calibration.ntc and not _TEMPERATURE.fullmatch(name):
                raise ValueError(f"calibration.{name}: only a temperature can have ntc")
        return self

    @property
    def cell_fields(self) -> list[str]:
        return sorted(filter(_CELL.fullmatch, self.fields), key=lambda name: int(name[4:-2]))


class LineDecoder:
    def __init__(self, layout: LineFormat, period_s: float | None = None) -> None:
        self.counters: Counter[str] = Counter()
        self.complaint = ""
        self._layout = layout
        self._cells = layout.cell_fields
        self._temperatures = list(filter(_TEMPERATURE.fullmatch, layout.fields))
        self._optional = {*self._temperatures, "supply_v", "skip"}
        self._required = [name for name in layout.fields if name not in self._optional]
        self._stamp = next((name for name in layout.fields if name in _TIME_UNITS_S), "")
        self._device_clock = DeviceClock(_TIME_UNITS_S.get(self._stamp, 1.0))
        self._arrival_clock = ArrivalClock(period_s)
        self.restart(at_start=False)

    def restart(self, at_start: bool) -> None:
        self._pending = b""
        self._has_start = at_start
        self._width = len(self._layout.fields)
        self._held: tuple[int, Values] | None = None

    def feed(self, data: bytes, now_s: float | None) -> list[Sample]:
        *lines, rest = (self._pending + data).replace(b"\r", b"\n").split(b"\n")
        # One byte past the limit is enough to refuse the line when it ends.
        self._pending = rest[: MAX_LINE_BYTES + 1]
        rows = [values for line in lines for values in self._read(line)]
        if not self._stamp:
            times_s = self._arrival_clock.spread(len(rows), now_s)
            return [self._sample(row, at_s, False) for row, at_s in zip(rows, times_s, strict=True)]
        return [
            self._sample(row, *self._device_clock.time(row[self._stamp], now_s)) for row in rows
        ]

    def finish(self) -> list[Sample]:
        last = self._pending.strip()
        # These two show by themselves whether they are whole; `25.0` cut to `2` does not.
        if last.startswith(b"{") or _CHECKSUM.fullmatch(last):
            return self.feed(b"\n", None)
        self.counters["unfinished"] += bool(last)
        return []

    def _read(self, line: bytes) -> list[Values]:
        has_start, self._has_start = self._has_start, True
        if not line.strip():
            return []
        try:
            text = self._checked_text(line)
            if text.startswith("{"):
                return [self._from_json(text)]
            if has_start:
                return self._from_delimited(text)
        except (ValueError, RecursionError) as error:
            if has_start:
                self.counters["garbled"] += 1
                self.complaint = f"the line {line[:80]!r} {error}"
        # `12.5,…` cut to `2.5,…` looks sound, and can even keep its checksum.
        return []

    def _checked_text(self, line: bytes) -> str:
        if len(line) > MAX_LINE_BYTES:
            raise ValueError(f"is longer than {MAX_LINE_BYTES} bytes")
        if b"*" in line and (match := _CHECKSUM.fullmatch(line.rstrip())):
            line = match[1]
            if checksum(line) != int(match[2], 16):
                raise ValueError("has a wrong checksum")
        elif self._layout.checksum:
            raise ValueError("has no checksum")
        try:
            return line.decode().strip(" ")
        except UnicodeDecodeError:
            raise ValueError("is not text; check baud") from None

    def _from_json(self, text: str) -> Values:
        try:
            document = json.loads(text)
        except ValueError:
            raise ValueError("is not valid JSON") from None
        keys = self._layout.json_keys
        names = self._layout.fields
        return self._calibrated({n: number(json_field(document, keys.get(n, n))) for n in names})

    def _from_delimited(self, text: str) -> list[Values]:
        names, delimiter = self._layout.fields, self._layout.delimiter
        parts = text.split(None if delimiter == " " else delimiter)
        if len(parts) == len(names) + 1 and not parts[-1].strip():
            parts.pop()
        if len(parts) > len(names):
            raise ValueError(f"has {len(parts)} fields, but `fields` names {len(names)}")
        readings = {}
        for name, part in zip(names, parts, strict=False):
            readings[name] = reading = number(part.replace(",", "."))
            if math.isnan(reading) and name != "skip" and part.strip().lower() not in _NO_READING:
                raise ValueError(f"has no number for {name}; check fields and delimiter")
        return self._once_width_is_sure(len(parts), self._calibrated(readings))

    def _once_width_is_sure(self, width: int, values: Values) -> list[Values]:
        """A short line lacks its temperature, or has lost its head: the next line tells which."""
        held, self._held = self._held, None
        if held and held[0] == width:
            self._width = width
            return [held[1], values]
        if held:
            self.counters["garbled"] += 1
        if width == len(self._layout.fields):
            self._width = width
        if width == self._width:
            return [values]
        self._held = width, values
        return []

    def _calibrated(self, values: Values) -> Values:
        for name, calibration in self._layout.calibration.items():
            values[name] = calibration.apply(values.get(name, math.nan))
        for name in self._required:
            if not math.isfinite(values.get(name, math.nan)):
                raise ValueError(f"has no {name}; check fields, and delimiter or json_keys")
        return values

    def _sample(self, values: Values, time_s: float, after_gap: bool) -> Sample:
        return make_sample(
            time_s,
            values["current_a"],
            values["voltage_v"],
            [values.get(name, math.nan) for name in self._temperatures],
            [values[name] for name in self._cells],
            values.get("supply_v", math.nan),
            after_gap,
        )

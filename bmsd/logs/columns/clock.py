"""Times written as text: h:m:s, or a date and a time of day."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date, datetime, timedelta
from typing import Any

import numpy as np

from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions

DAY_S = 86400.0
UNIX_EPOCH = datetime(1970, 1, 1)
UNIX_YEARS_S = (9e8, 4.2e9)
"""From 1998 to 2103."""
_LONGEST_STAMP = 64
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_TIME_OF_DAY = re.compile(
    r"(?<![\d:])(?P<hours>\d{1,6}):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-5]?\d|60))?"
    r"(?:[.,:](?P<fraction>\d+))? ?(?:(?P<half>[ap])\.? ?m\.?)? ?"
    r"(?:z|utc|gmt)?(?:(?P<zone>[-+]\d\d?):?(?P<zone_minutes>\d\d)?)?(?: ?\(?[a-z]{2,4}t\)?)?$"
)
# As `date` and C write it, the year comes last; JavaScript adds the zone's long name.
_YEAR_LAST = re.compile(r"(.*) (\d\d:\d\d:\d\d\S*(?: [ap]m)?(?: [a-z]{3,4})?) (\d{4})$")
_ZONE_NAME = re.compile(r" \([a-z ]*\)?$")
_AROUND_SECONDS = re.compile(r"([^:]*:\d\d:)([0-5]\d(?:[.,]\d+)?)((?:[^\d:].*)?)", re.ASCII)
_DAYS = re.compile(r"(\d{1,5}) ?(?:d|days?)")
COMPACT_STAMP = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)[t_ -]?(\d\d)(\d\d)(\d\d)(?=$|[.z+-])")


def _split(cell: Any) -> tuple[str, re.Match[str] | None]:
    """A stamp's date, and its time of day."""
    text = unicodedata.normalize("NFKC", str(cell)[:_LONGEST_STAMP]).lower().strip(" \t\"'=[]")
    if ":" not in text:
        text = COMPACT_STAMP.sub(r"\1-\2-\3 \4:\5:\6", text)
    match = _TIME_OF_DAY.search(text)
    if not match:
        text = _YEAR_LAST.sub(r"\1 \3 \2", _ZONE_NAME.sub("", text))
        match = _TIME_OF_DAY.search(text)
    return (text[: match.start()] if match else text).strip(" ,t_-"), match


def _readings(text: str) -> dict[str, date]:
    """The date under each order of day, month and year that gives one."""
    fields = re.findall(r"\d+", text)
    named = [word[:3] for word in re.findall("[a-z]{3,}", text) if word[:3] in _MONTHS]
    if named and len(fields) == 2:
        day, year = fields[::-1] if len(fields[0]) == 4 else fields
        arranged = dict.fromkeys(_ORDER_NAMES, (year, str(_MONTHS.index(named[0]) + 1), day))
    elif len(fields) != 3 or ":" in text:
        return {}
    elif len(fields[0]) == 4:
        arranged = dict.fromkeys(_ORDER_NAMES, (fields[0], fields[1], fields[2]))
    else:
        first, second, third = fields
        arranged = {"dmy": (third, second, first), "mdy": (third, first, second)}
        arranged["ymd"] = (first, second, third)
    readings = {}
    for order, (year, month, day) in arranged.items():
        if len(year) in (2, 4):
            with suppress(ValueError, OverflowError):
                century = 2000 if len(year) == 2 else 0
                readings[order] = date(century + int(year), int(month), int(day))
    return readings


def stamp_parts(cell: Any) -> tuple[bool, bool]:
    """Whether a cell holds a date, and whether a time."""
    day, time_of_day = _split(cell)
    return bool(_readings(day)), time_of_day is not None


class Clock:
    """Turns one column's stamps into seconds; dates count from the first one.

    Whether the day or the month comes first is left open until it changes a time step.
    """

    def __init__(self, options: LogOptions, notes: Notes, sample: Iterable[Any]) -> None:
        self._time_unit = options.time_unit
        self._date_order = options.date_order
        self._notes = notes
        self._orders: list[str] = [options.date_order] if options.date_order else [*_ORDER_NAMES]
        self._first_day: dict[str, date] = {}
        self._first_s = 0.0
        self._iso_origin: datetime | None = None
        self._last_day = ("", 0)
        self._minute: tuple[str, ...] = ()
        self._minute_s = 0.0
        for day in dict.fromkeys(_split(cell)[0] for cell in sample):
            self._narrow(_readings(day))

    def start(self) -> datetime | None:
        days = {self._first_day[order] for order in self._orders if order in self._first_day}
        if len(days) == 1:
            with suppress(OverflowError):
                midnight = datetime.combine(days.pop(), datetime.min.time())
                return midnight + timedelta(seconds=self._first_s)
        return None

    def seconds(self, cells: Sequence[Any], lines: Sequence[int]) -> Floats:
        """NaN where a cell is no time."""
        if not self._first_day and cells and not math.isnan(self._read(cells[0], lines[0])):
            with suppress(ValueError, TypeError):
                self._iso_origin = datetime.fromisoformat(cells[0])
        if origin := self._iso_origin:
            with suppress(ValueError, TypeError):
                parse = datetime.fromisoformat
                return np.array([(parse(cell) - origin).total_seconds() for cell in cells])
        return np.round(list(map(self._read_within_minute, cells, lines)), 6)

    def _read_within_minute(self, cell: Any, line: int) -> float:
        """A stamp that differs from the last only in its seconds needs no second parsing."""
        parts = _AROUND_SECONDS.fullmatch(cell) if isinstance(cell, str) else None
        if not parts or len(cell) > _LONGEST_STAMP:
            return self._read(cell, line)
        minute, seconds = parts.group(1, 3), float(parts[2].replace(",", "."))
        if minute != self._minute:
            self._minute, self._minute_s = minute, self._read(cell, line) - seconds
        return self._minute_s + seconds

    def _read(self, cell: Any, line: int) -> float:
        if isinstance(cell, timedelta):
            return cell.total_seconds()
        day, match = _split(cell)
        if not day or (days := _DAYS.fullmatch(day)):
            if not match or self._first_day:
                return math.nan
            whole_days_s = int(days[1]) * DAY_S if day and days else 0.0
            return whole_days_s + self._time_of_day(match, line, dated=bool(day))
        since_midnight_s = self._time_of_day(match, line, dated=True) if match else 0.0
        if day != self._last_day[0]:
            readings = _readings(day)
            if not self._narrow(readings):
                if readings and self._date_order and not self._first_day:
                    raise self._notes.error(
                        f"{quoted(cell)} is no date with --date-order {self._date_order}", line
                    )
                return math.nan
            if not self._first_day:
                self._first_day, self._first_s = readings, since_midnight_s
            self._last_day = (day, self._days_since_first(readings, cell, line))
        return self._last_day[1] * DAY_S + since_midnight_s - self._first_s

    def _narrow(self, readings: dict[str, date]) -> bool:
        possible = [order for order in self._orders if order in readings]
        self._orders = possible or self._orders
        return bool(possible)

    def _days_since_first(self, readings: dict[str, date], cell: Any, line: int) -> int:
        days = {order: (readings[order] - self._first_day[order]).days for order in self._orders}
        if len(set(days.values())) > 1:
            # Under the right order, a log passes midnight into the next day.
            self._orders = [order for order in days if abs(days[order] - self._last_day[1]) <= 1]
            if len({days[order] for order in self._orders}) != 1:
                choices = " or ".join(f"--date-order {order}" for order in days)
                raise self._notes.error(
                    f"cannot tell the day from the month in {quoted(cell)}; give {choices}", line
                )
            self._notes.say(
                f"dates read {_ORDER_NAMES[self._orders[0]]}, so that the days follow each other "
                "(--date-order)"
            )
        return days[self._orders[0]]

    def _time_of_day(self, match: re.Match[str], line: int, dated: bool) -> float:
        hours, minutes = int(match["hours"]), int(match["minutes"])
        seconds = float(f"{match['seconds'] or 0}.{match['fraction'] or 0}")
        if match["half"]:
            hours = hours % 12 + (12 if match["half"] == "p" else 0)
        elif match["seconds"] is None and not dated:
            if match["fraction"] or self._time_unit == "min":
                return hours * 60 + minutes + seconds
            if self._time_unit != "h":
                raise self._notes.error(
                    f"{quoted(match[0])} could be hours and minutes (--time-unit h) or minutes "
                    "and seconds (--time-unit min)",
                    line,
                )
        if zone := match["zone"]:
            hours -= int(zone)
            minutes -= int(zone[0] + (match["zone_minutes"] or "0"))
        return hours * 3600 + minutes * 60 + seconds


def first_date(cells: Sequence[Any], options: LogOptions, notes: Notes) -> datetime | None:
    """The date of the first cell, where the cells leave no doubt about it."""
    with suppress(ValueError, TypeError, IndexError):
        if UNIX_YEARS_S[0] < (unix_time_s := float(cells[0])) < UNIX_YEARS_S[1]:
            return UNIX_EPOCH + timedelta(seconds=unix_time_s)
    if not cells or stamp_parts(cells[0]) != (True, True):
        return None
    clock = Clock(options, notes, cells)
    with suppress(ValueError):
        clock.seconds(cells[:1], [0])
    return clock.start()

"""Dates and times packed into one decimal number: 507002908 is 7 May, 00:29:08."""

from datetime import datetime, timedelta

import numpy as np

from bmsd.logs.columns.clock import DAY_S, UNIX_EPOCH
from bmsd.logs.log import Floats

# By the largest number that can stand before the time of day.
_FORMS = (
    (0, "hhmmss"),
    (31, "DDhhmmss"),
    (1231, "MMDDhhmmss"),
    (991231, "YYMMDDhhmmss"),
    (np.inf, "YYYYMMDDhhmmss"),
)
_LEAP_YEAR, _COMMON_YEAR = 2000, 2001


class PackedTime:
    def __init__(self, stamps: Floats) -> None:
        dates = stamps // 1e6
        self.form = next(form for largest, form in _FORMS if np.median(dates) <= largest)
        # Read as YYMM, the years from 2013 on have no month.
        if 2013e8 < np.median(stamps) < 2100e8:
            self.form = "YYYYMMDDhhmm"
        self._year = _LEAP_YEAR if np.any(dates == 229) else _COMMON_YEAR

    @classmethod
    def recognise(cls, stamps: Floats) -> "PackedTime | None":
        """Its digits never pass 59, and unpacking evens out its jumps at each minute or hour."""
        packed = cls(stamps)
        time_s = packed.seconds(stamps)
        if np.mean(np.isfinite(time_s)) < 0.99:
            return None
        if packed.form.startswith("YYYY"):
            return packed
        if _even_steps(time_s) <= _even_steps(stamps):
            return None
        # A few stamps of a plain clock, with one pause, can look the same by chance.
        return packed if len(np.unique(stamps)) >= 12 else None

    def seconds(self, stamps: Floats) -> Floats:
        """NaN where the digits are no date or time."""
        with_seconds = stamps if self.form.endswith("ss") else 100 * stamps
        date, clock = np.divmod(np.clip(with_seconds, 0, 1e14), 1e6)
        hours, minutes, seconds = clock // 1e4, clock // 100 % 100, clock % 100
        year, month, day = date // 1e4, date // 100 % 100, date % 100
        if "YYYY" not in self.form:
            year = year + (2000 if "YY" in self.form else self._year)
        month, day = month + ("MM" not in self.form), day + ("DD" not in self.form)
        months = ((year - 1970) * 12 + month - 1).astype(np.int64).astype("datetime64[M]")
        days = months.astype("datetime64[D]").astype(np.int64) + day - 1
        is_time = (stamps >= 0) & (hours < 24) & (minutes < 60) & (seconds < 60)
        is_date = (year > 1969) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1)
        time_s = days * DAY_S + hours * 3600 + minutes * 60 + seconds
        return np.where(is_time & is_date & (day <= 31), time_s, np.nan)

    def date(self, time_s: float) -> datetime | None:
        return UNIX_EPOCH + timedelta(seconds=time_s) if "YY" in self.form else None


def _even_steps(times: Floats) -> int:
    steps = np.diff(times)
    steps = steps[steps > 0]
    if not len(steps):
        return 0
    return int(np.sum(np.abs(np.log(steps / np.median(steps))) < 0.3))

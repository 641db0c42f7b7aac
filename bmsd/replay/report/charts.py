"""Inline SVG that stretches to any width: marks are scaled, and text is placed in percent."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from html import escape
from itertools import pairwise

import numpy as np

from bmsd.replay.report.findings import Track
from bmsd.replay.report.survey import DAY_S
from bmsd.sample_block import Floats

Ticks = list[tuple[float, str]]
"""Places from 0 to 1, and their labels."""

_COLUMNS = 700
_MOST_TICKS, _MOST_BAR_LABELS = 5, 8
_HOUR_STEPS_S = (1, 5, 15, 60, 120, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200)


class Clock:
    """Names times since the first sample: by the date where the log has one."""

    def __init__(self, start: datetime | None, since_midnight_s: float) -> None:
        self._start, self._since_midnight_s = start, since_midnight_s

    def day(self, elapsed_s: float) -> str:
        if date := self._date(elapsed_s):
            return f"{date.day} {date:%b}"
        return f"day {elapsed_s // DAY_S + 1:.0f}"

    def ticks(self, span_s: float) -> Ticks:
        least_s = span_s / _MOST_TICKS
        days = math.ceil(least_s / DAY_S)
        step_s = next((step for step in _HOUR_STEPS_S if step >= least_s), days * DAY_S)
        times_s = np.arange(-self._since_midnight_s % min(step_s, DAY_S), 0.96 * span_s, step_s)
        return [(time_s / span_s, self._tick(time_s, step_s)) for time_s in times_s.tolist()]

    def _tick(self, elapsed_s: float, step_s: float) -> str:
        if step_s >= DAY_S:
            return self.day(elapsed_s + 1)
        if date := self._date(elapsed_s + 0.01):
            return f"{date:%H:%M:%S}" if step_s < 60 else f"{date:%H:%M}"
        unit_s, unit = (1, "s") if step_s < 60 else (60, "min") if step_s < 3600 else (3600, "h")
        return f"{elapsed_s / unit_s:.0f} {unit}"

    def _date(self, elapsed_s: float) -> datetime | None:
        try:
            return self._start and self._start + timedelta(seconds=elapsed_s)
        except OverflowError:
            return None


def soc_chart(track: Track, clock: Clock) -> str:
    span_s = max(track.elapsed_s.item(-1), 1.0)
    places = track.elapsed_s / span_s
    unwatched_s = np.diff(track.elapsed_s, prepend=0.0) - 3600 * track.hours
    breaks = np.flatnonzero(unwatched_s > 2 * span_s / _COLUMNS).tolist()
    band, line, own = "", "", ""
    for first, end in pairwise([0, *breaks, len(places)]):
        x, soc, sigma = places[first:end], track.soc[first:end], track.sigma[first:end]
        if first == end:
            continue
        column_x, lower, _ = _by_column(x, soc - 2 * sigma)
        upper = _by_column(x, soc + 2 * sigma)[2]
        band += _path(np.append(column_x, column_x[::-1]), np.append(upper, lower[::-1])) + "Z"
        line += _line(x, soc)
        has_bms = np.isfinite(bms_soc := track.bms_soc[first:end])
        own += _line(x[has_bms], bms_soc[has_bms]) if has_bms.any() else ""
    fulls = "".join(f"M{1000 * x:.0f} -30v0" for x in np.unique((track.fulls_s / span_s).round(3)))
    marks = {"band": band, "bms": own, "soc": line, "full": fulls}
    keys = {"soc": "state of charge", "band": "95% band", "bms": "your BMS", "full": "full charge"}
    levels = [(level / 4, f"{25 * level}%") for level in range(5)]
    shown = {name: text for name, text in keys.items() if marks[name]}
    return _figure("State of charge over time", marks, levels, clock.ticks(span_s), shown, "tall")


def bar_chart(title: str, labels: Sequence[str], series: dict[str, Sequence[float]]) -> str:
    """A group of bars for each label; `series` has one or two, by name."""
    table = np.array(list(series.values()))
    low, high = min(table.min(), 0.0), max(table.max(), 0.0)
    rough = (high - low) / 4 or 1.0
    power = 10.0 ** math.floor(math.log10(rough))
    step = next(power * factor for factor in (1, 2, 5, 10) if power * factor >= rough)
    first = math.floor(low / step)
    steps = max(math.ceil(high / step) - first, 1)
    levels = [(index / steps, f"{(first + index) * step:g}") for index in range(steps + 1)]
    slot, zero = 1 / len(labels), -first / steps
    width = min(0.7 * slot, 0.12) / len(series)
    marks = {}
    for index, (name, values) in enumerate(zip(("first", "second"), table, strict=False)):
        lefts = (np.arange(len(labels)) + 0.5) * slot + (index - len(series) / 2) * width
        marks[name] = "".join(
            _path(left + np.array([0, 0, width, width]), np.array([zero, top, top, zero])) + "Z"
            for left, top in zip(lefts, zero + values / (step * steps), strict=True)
        )
    fitting = _MOST_BAR_LABELS * (2 if max(map(len, labels)) <= 2 else 1 / 2)
    every = math.ceil(len(labels) / fitting)
    ticks = [((index + 0.5) * slot, labels[index]) for index in range(0, len(labels), every)]
    keys = dict(zip(marks, series, strict=True)) if len(series) > 1 else {}
    return _figure(title, marks, levels, ticks, keys)


def _by_column(x: Floats, y: Floats) -> tuple[Floats, Floats, Floats]:
    """The first place in each column of the chart, and the least and greatest value there."""
    firsts = np.unique((x * _COLUMNS).astype(int), return_index=True)[1]
    return x[firsts], np.minimum.reduceat(y, firsts), np.maximum.reduceat(y, firsts)


def _line(x: Floats, y: Floats) -> str:
    """Through each column's extremes, so that a year shows every deep discharge."""
    x, least, most = _by_column(x, y)
    is_rising = np.diff(least + most, prepend=0.0) >= 0
    pairs = np.where(is_rising, [least, most], [most, least])
    return _path(x.repeat(2), pairs.T.ravel())


def _path(x: Floats, y: Floats) -> str:
    corners = zip((1000 * x).tolist(), (1000 * (1 - y.clip(0, 1))).tolist(), strict=True)
    return "M" + " ".join(f"{across:.1f},{down:.0f}" for across, down in corners)


def _figure(
    title: str,
    marks: dict[str, str],
    levels: Ticks,
    ticks: Ticks,
    keys: dict[str, str],
    style: str = "",
) -> str:
    grid = "".join(
        f'<line x2="100%" y1="{1 - y:.1%}" y2="{1 - y:.1%}"/>'
        f'<text class="level" x="-6" y="{1 - y:.1%}" dy="4">{escape(text)}</text>'
        for y, text in levels
    )
    grid += "".join(
        f'<text x="{x:.1%}" y="100%" dy="17">{escape(text)}</text>' for x, text in ticks
    )
    paths = "".join(f'<path class="{name}" d="{path}"/>' for name, path in marks.items() if path)
    legend = "".join(
        f'<span class="key {name}">{escape(text)}</span>' for name, text in keys.items()
    )
    return (
        f'<figure class="{style}"><figcaption><b>{escape(title)}</b>{legend}</figcaption>'
        f'<div><svg role="img" aria-label="{escape(title)}">{grid}'
        f'<svg viewBox="0 0 1000 1000" preserveAspectRatio="none">{paths}</svg>'
        "</svg></div></figure>"
    )

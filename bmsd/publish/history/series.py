"""What the status page plots: a fixed number of means for each of a few spans.

Rows bear the time of the wall clock, and leave by count, never by age. So a Pi that boots with a
wrong clock loses nothing: its misdated rows are only passed over.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, field_serializer

from bmsd.estimate import Estimate
from bmsd.sample import Sample

_DAY_S = 86400
POINTS = 600
SPANS_S = {
    "10min": 600,
    "6h": 6 * 3600,
    "24h": _DAY_S,
    "7d": 7 * _DAY_S,
    "30d": 30 * _DAY_S,
    "365d": 365 * _DAY_S,
}
_DIGITS = {
    "time_s": 2,
    "soc": 4,
    "soc_sigma": 5,
    "voltage_v": 4,
    "predicted_voltage_v": 4,
    "current_a": 4,
    "bms_soc": 4,
    "soc_min": 4,
    "soc_max": 4,
}
COLUMNS = tuple(_DIGITS)
_MEANS = COLUMNS.index("bms_soc")
"""The columns before this one are plain means."""
_SCALES = 10.0 ** np.array([*_DIGITS.values(), 0])
_LEAST_WEIGHT_S = 1e-3

_Row = Annotated[list[float | None], Field(min_length=len(_SCALES), max_length=len(_SCALES))]
"""The columns, then 1 if a silence came before the row."""


class SavedSpan(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    rows: list[_Row] = Field(max_length=POINTS + 1)
    last_weight_s: float = Field(gt=0)
    """How much of its step the last row has seen."""

    @field_serializer("rows")
    def _as_lists(self, rows: object) -> Any:
        """`Series.save` hands its arrays over as they are: this work is the writing thread's."""
        return _rounded(np.asarray(rows, dtype=float).reshape(-1, len(_SCALES))).tolist()


class _Step:
    """Means over one step, weighted by time."""

    def __init__(self, follows_silence: bool) -> None:
        self.weight_s = 0.0
        self._follows_silence = follows_silence
        self._sums = [0.0] * _MEANS
        self._bms_sum = self._bms_weight_s = 0.0
        self._lowest_soc, self._highest_soc = math.inf, -math.inf

    def add(self, values: list[float], weight_s: float) -> None:
        self.weight_s += weight_s
        pairs = zip(self._sums, values, strict=False)
        self._sums = [total + weight_s * value for total, value in pairs]
        bms_soc, lowest_soc, highest_soc = values[_MEANS : len(COLUMNS)]
        if not math.isnan(bms_soc):
            self._bms_sum += weight_s * bms_soc
            self._bms_weight_s += weight_s
        self._lowest_soc = min(self._lowest_soc, lowest_soc)
        self._highest_soc = max(self._highest_soc, highest_soc)

    def row(self) -> list[float]:
        means = [total / self.weight_s for total in self._sums]
        bms_soc = self._bms_sum / self._bms_weight_s if self._bms_weight_s else math.nan
        return [*means, bms_soc, self._lowest_soc, self._highest_soc, self._follows_silence]


class _Span:
    def __init__(self, span_s: float, saved: SavedSpan | None) -> None:
        self.span_s = span_s
        # Steps of a few hours would beat against the sun, so the year has whole days.
        self.step_s = span_s / POINTS if span_s / POINTS < _DAY_S / 12 else _DAY_S
        self._rows = np.empty((0, len(_SCALES)))
        self._step: _Step | None = None
        self._last_time = -math.inf
        if saved and saved.rows:
            rows = np.array(saved.rows, dtype=float)
            self._rows, last = rows[:-1], rows[-1].tolist()
            self._step, self._last_time = _Step(bool(last[-1])), last[0]
            self._step.add(last, saved.last_weight_s)

    def add(self, values: list[float], weight_s: float, follows_silence: bool) -> None:
        time, last_time = values[0], self._last_time
        if self._step is None or time // self.step_s != last_time // self.step_s:
            self._rows = self.rows()[1 - POINTS :]
            self._step = _Step(follows_silence and abs(time - last_time) > self.step_s)
        self._last_time = time
        self._step.add(values, weight_s)

    def rows(self) -> np.ndarray[Any, Any]:
        """The last is of the step that is still open."""
        return np.vstack([self._rows, self._step.row()]) if self._step else self._rows

    @property
    def last_weight_s(self) -> float:
        return self._step.weight_s if self._step else _LEAST_WEIGHT_S


class Series:
    def __init__(self, saved: Mapping[str, SavedSpan]) -> None:
        self._spans = {name: _Span(span_s, saved.get(name)) for name, span_s in SPANS_S.items()}

    def add(
        self, time: float, sample: Sample, estimate: Estimate, dt_s: float, follows_silence: bool
    ) -> None:
        soc, bms_soc = estimate.soc, sample.bms.soc if sample.bms else None
        values = [
            time,
            soc,
            estimate.soc_sigma,
            sample.voltage_v,
            estimate.predicted_voltage_v,
            sample.current_a,
            math.nan if bms_soc is None else bms_soc,
            soc,
            soc,
        ]
        for span in self._spans.values():
            span.add(values, max(dt_s, _LEAST_WEIGHT_S), follows_silence)

    def table(self, name: str, origin: float, now: float) -> list[list[float] | None]:
        """The span that ends `now`, in rising order of time from `origin`. None marks a silence."""
        span = self._spans[name]
        rows = span.rows()
        rows = rows[(rows[:, 0] >= now - span.span_s) & (rows[:, 0] <= now + 1)]
        # Where the clock went back, the later rows stand.
        rows = rows[rows[:, 0] <= np.minimum.accumulate(rows[::-1, 0])[::-1]]
        rows[:, 0] -= origin
        table: list[list[float] | None] = []
        for row in _rounded(rows).tolist():
            if row.pop() and table:
                table.append(None)
            table.append(row)
        return table

    def step_s(self, name: str) -> float:
        return self._spans[name].step_s

    def save(self) -> dict[str, SavedSpan]:
        return {
            name: SavedSpan.model_construct(
                rows=cast(Any, span.rows()), last_weight_s=span.last_weight_s
            )
            for name, span in self._spans.items()
        }


def _rounded(rows: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    rounded: np.ndarray[Any, Any] = np.round(rows * _SCALES) / _SCALES
    return rounded

"""One row for each accepted sample, and the totals of a run."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.logs.scale import OneWayCharge
from bmsd.pipeline.blocks import Stepped, run_block
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample
from bmsd.sample_block import Floats, SampleBlock
from bmsd.snapshot import Snapshot


class Row(NamedTuple):
    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    """The measured one, or else the one that the model assumed."""
    soc: float
    soc_sigma: float
    predicted_voltage_v: float
    soc_reference: float
    """NaN without a reference."""


class Rows(NamedTuple):
    """The fields of `Row`, as arrays."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    soc: Floats
    soc_sigma: Floats
    predicted_voltage_v: Floats
    soc_reference: Floats

    def row(self, index: int) -> Row:
        return Row(*(float(column[index]) for column in self))


@dataclass
class Totals:
    """Errors are weighted by time, so a log's sample rate does not matter."""

    rows: int = 0
    first: Row | None = None
    last: Row | None = None
    duration_s: float = 0.0
    squared_voltage_error: float = 0.0
    absolute_error: float = 0.0
    within_band_s: float = 0.0
    faults: set[str] = field(default_factory=set)
    lowest_v: float = math.inf
    highest_v: float = -math.inf
    outside_limits: int = 0
    """Rows whose voltage is clearly outside the battery's limits."""
    one_way: OneWayCharge = field(default_factory=OneWayCharge)
    """In capacities."""

    @property
    def voltage_error_v(self) -> float:
        return math.sqrt(self.squared_voltage_error / self.duration_s) if self.duration_s else 0.0

    def add(self, rows: Rows, dt_s: Floats, battery: Battery) -> None:
        if not len(dt_s):
            return
        self.rows += len(dt_s)
        self.first, self.last = self.first or rows.row(0), rows.row(-1)
        self.duration_s += float(dt_s.sum())
        voltage_v = rows.voltage_v
        self.squared_voltage_error += float(dt_s @ (voltage_v - rows.predicted_voltage_v) ** 2)
        error = np.abs(rows.soc - rows.soc_reference)
        self.absolute_error += float(dt_s @ error)
        self.within_band_s += float(dt_s[error <= 2 * rows.soc_sigma].sum())
        self.lowest_v = min(self.lowest_v, float(voltage_v.min()))
        self.highest_v = max(self.highest_v, float(voltage_v.max()))
        inside = (0.95 * battery.min_v < voltage_v) & (voltage_v < 1.03 * battery.max_v)
        self.outside_limits += int(np.sum(~inside))
        moved_soc = rows.current_a * dt_s / (3600 * battery.capacity_ah)
        self.one_way.add(moved_soc, dt_s)


class RowMaker:
    """Runs samples through a pipeline. The reference is counted here, out of its sight."""

    def __init__(self, pipeline: Pipeline, reference_soc0: float | None) -> None:
        self.totals = Totals()
        self._pipeline = pipeline
        self._reference_soc = math.nan if reference_soc0 is None else reference_soc0
        self._stepped: list[tuple[float, ...]] = []

    def run(self, block: SampleBlock) -> Rows:
        return self.rows_of(block, run_block(self._pipeline, block))

    def rows_of(self, block: SampleBlock, stepped: Stepped) -> Rows:
        """For a caller that has run the block itself."""
        watched_s, *estimated, faults = stepped
        self.totals.faults |= faults
        columns = np.array([watched_s, block.time_s, block.current_a, block.voltage_v, *estimated])
        return self.counted(*columns[:, ~np.isnan(watched_s)])

    def step(self, raw: Sample) -> Snapshot:
        """For a caller that needs each snapshot; `take` gives the rows."""
        pipeline = self._pipeline
        sample, belief, control = snapshot = pipeline.step(raw)
        self.totals.faults.update(control.faults)
        if belief:
            temperature_c, estimate = sample.temperature_c, belief.estimate
            if temperature_c is None:
                temperature_c = float(pipeline.estimator.drive.temperature_c)
            estimated = estimate.soc, estimate.soc_sigma, estimate.predicted_voltage_v
            self._stepped.append((pipeline.watched_s, *sample[:3], temperature_c, *estimated))
        return snapshot

    def take(self) -> Rows:
        """The rows of the steps since the last call."""
        columns = np.array(self._stepped, dtype=float).reshape(-1, len(Row._fields)).T
        self._stepped = []
        return self.counted(*columns)

    def counted(self, watched_s: Floats, time_s: Floats, current_a: Floats, *rest: Floats) -> Rows:
        """`rest` are the further fields of `Rows`, up to the reference."""
        battery = self._pipeline.battery
        moved_soc = current_a * watched_s / (3600 * battery.capacity_ah)
        reference = np.cumsum(np.append(self._reference_soc, moved_soc))
        self._reference_soc = float(reference[-1])
        rows = Rows._make((time_s, current_a, *rest, reference[1:]))
        self.totals.add(rows, watched_s, battery)
        return rows

"""One row for each accepted sample, and the totals of a run."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from bmsd.cell.battery import Battery
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample
from bmsd.snapshot import Snapshot

# Short enough that a small offset of the current sensor never adds up to a capacity.
_RECENT_S = 2 * 86_400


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


def csv_header(with_reference: bool) -> bytes:
    return ",".join(Row._fields if with_reference else Row._fields[:-1]).encode() + b"\n"


def csv_line(row: Row, with_reference: bool) -> bytes:
    # Inputs keep every digit, so that the output replays as the log did.
    line = b"%r,%r,%r,%r,%.9f,%.6g,%.6f" % row[:-1]
    return line + (b",%.9f\n" % row.soc_reference if with_reference else b"\n")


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
    one_way_soc: float = 0.0
    """The most net charge that moved in a recent stretch, in capacities."""
    _recent_soc: float = 0.0

    @property
    def voltage_error_v(self) -> float:
        return math.sqrt(self.squared_voltage_error / self.duration_s) if self.duration_s else 0.0

    def add(self, row: Row, dt_s: float, battery: Battery) -> None:
        self.rows += 1
        self.first, self.last = self.first or row, row
        self.duration_s += dt_s
        self.squared_voltage_error += dt_s * (row.voltage_v - row.predicted_voltage_v) ** 2
        error = abs(row.soc - row.soc_reference)
        self.absolute_error += dt_s * error
        if error <= 2 * row.soc_sigma:
            self.within_band_s += dt_s
        self.lowest_v = min(self.lowest_v, row.voltage_v)
        self.highest_v = max(self.highest_v, row.voltage_v)
        self.outside_limits += not 0.95 * battery.min_v < row.voltage_v < 1.03 * battery.max_v
        self._recent_soc *= math.exp(-dt_s / _RECENT_S)
        self._recent_soc += row.current_a * dt_s / (3600 * battery.capacity_ah)
        self.one_way_soc = max(self.one_way_soc, abs(self._recent_soc))


def replay_rows(
    pipeline: Pipeline, samples: Iterable[Sample], totals: Totals, reference_soc0: float | None
) -> Iterator[tuple[Row, Snapshot]]:
    """The reference is counted here, out of the estimator's sight."""
    reference = math.nan if reference_soc0 is None else reference_soc0
    soc_per_ampere_second = 1 / (3600 * pipeline.battery.capacity_ah)
    for raw in samples:
        sample, belief, control = snapshot = pipeline.step(raw)
        if control.faults:
            totals.faults.update(control.faults)
        if belief is None:
            continue
        estimate, dt_s = belief.estimate, pipeline.watched_s
        reference += sample.current_a * dt_s * soc_per_ampere_second
        temperature_c = sample.temperature_c
        row = Row(
            float(sample.time_s),
            float(sample.current_a),
            float(sample.voltage_v),
            float(
                pipeline.estimator.drive.temperature_c if temperature_c is None else temperature_c
            ),
            estimate.soc,
            estimate.soc_sigma,
            estimate.predicted_voltage_v,
            reference,
        )
        totals.add(row, dt_s, pipeline.battery)
        yield row, snapshot

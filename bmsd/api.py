"""Estimate SOC from your own samples or arrays, with the daemon's pipeline and no daemon."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bmsd.cell.interface import Array
from bmsd.daemon.config import BatterySettings, EstimatorSettings
from bmsd.errors import UserError
from bmsd.health.report import Health
from bmsd.logs.sign import Evidence
from bmsd.pipeline.blocks import run_block
from bmsd.pipeline.estimator import ASSUMED_TEMPERATURE_C
from bmsd.pipeline.saved_state import UnfitStateError, restore_pipeline, save_pipeline
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample
from bmsd.sample_block import BLOCK_SAMPLES, SampleBlock
from bmsd.settings import split_keys, validate

_DATES_REMEDY = "convert dates and durations to seconds"


@dataclass(frozen=True)
class Result:
    """What is known after one sample."""

    soc: float
    soc_sigma: float
    converged: bool
    predicted_voltage_v: float
    state_names: tuple[str, ...]
    state: Array
    covariance: Array
    cell_socs: Array | None


@dataclass(frozen=True)
class Trace:
    """A value for each sample given; NaN where the sample was rejected."""

    soc: Array
    soc_sigma: Array
    predicted_voltage_v: Array


class Estimator:
    """Follows one battery. Further keywords are the keys of `[estimator]`."""

    def __init__(
        self,
        cell: str | os.PathLike[str],
        *,
        capacity_ah: float | None = None,
        series: int = 1,
        parallel: int = 1,
        temperature_c: float = ASSUMED_TEMPERATURE_C,
        temperature_sensor: str = "cell",
        filter: str | None = None,
        soc0: float | None = None,
        **estimator_keys: Any,
    ) -> None:
        layout = {"capacity_ah": capacity_ah, "series": series, "parallel": parallel}
        heat = {"temperature_c": temperature_c, "temperature_sensor": temperature_sensor}
        name = os.fspath(cell) if isinstance(cell, os.PathLike) else cell
        battery = validate(BatterySettings, {"cell": name, **layout, **heat})
        keys = {"filter": filter, "soc0": soc0, **estimator_keys}
        own_keys, filter_keys = split_keys(keys, EstimatorSettings)
        estimation = validate(EstimatorSettings, own_keys).create(filter_keys, battery)
        self._pipeline = Pipeline(battery.create(), estimation)

    def step(
        self,
        time_s: float,
        current_a: float,
        voltage_v: float,
        temperature_c: float | None = None,
        cell_voltages_v: Iterable[float] | None = None,
    ) -> Result | None:
        """Take pack values; positive current charges. None where the sample is rejected."""
        measured_c = _number("temperature_c", temperature_c)
        cells_v = () if cell_voltages_v is None else cell_voltages_v
        sample = Sample(
            _number("time_s", time_s),
            _number("current_a", current_a),
            _number("voltage_v", voltage_v),
            None if math.isnan(measured_c) else measured_c,
            tuple(_number("each of cell_voltages_v", each_v) for each_v in cells_v),
        )
        series = self._pipeline.battery.series
        if len(sample.cell_voltages_v) not in (0, series):
            raise UserError(f"{len(sample.cell_voltages_v)} cell voltages, but series is {series}")
        belief = self._pipeline.step(sample).belief
        if belief is None:
            return None
        estimate = belief.estimate
        # Copies, so that changing a result cannot change the filter.
        return Result(
            estimate.soc,
            estimate.soc_sigma,
            estimate.converged,
            estimate.predicted_voltage_v,
            belief.state_names,
            belief.state.copy(),
            belief.covariance.copy(),
            None if belief.cell_socs is None else belief.cell_socs.copy(),
        )

    def run(
        self,
        time_s: ArrayLike,
        current_a: ArrayLike,
        voltage_v: ArrayLike,
        temperature_c: ArrayLike | None = None,
        cell_voltages_v: ArrayLike | None = None,
    ) -> Trace:
        """`step` through arrays of one length. Raises UserError for what no battery does."""
        times_s = _column("time_s", time_s)
        count = len(times_s)
        temperatures_c = math.nan if temperature_c is None else temperature_c
        if np.ndim(temperatures_c) == 0:
            temperatures_c = np.full(count, temperatures_c)
        currents_a = _column("current_a", current_a, count)
        voltages_v = _column("voltage_v", voltage_v, count)
        _check_directions(np.array([times_s, currents_a, voltages_v]))
        temperatures_c = _column("temperature_c", temperatures_c, count)
        cells_v = None
        if cell_voltages_v is not None:
            series = self._pipeline.battery.series
            cells_v = _column("cell_voltages_v", cell_voltages_v, count, width=series)
        block = SampleBlock.of_arrays(times_s, currents_a, voltages_v, temperatures_c, cells_v)
        table = np.empty((3, count))
        for first in range(0, count, BLOCK_SAMPLES):
            rows = slice(first, first + BLOCK_SAMPLES)
            table[:, rows] = run_block(self._pipeline, block[rows])[2:5]
        if count and np.isnan(table[0]).all():
            raise UserError(f"no usable sample: {self.last_rejection}")
        return Trace(*table)

    @property
    def last_rejection(self) -> str:
        """Why a sample was last rejected; empty if none was."""
        return self._pipeline.screen.last_rejection

    def health(self) -> Health | None:
        """Capacity, energy, times and current limits; None before the first sample."""
        return self._pipeline.health()

    def set_soc(self, soc: float) -> None:
        """Overrule the estimate with a known SOC."""
        self._pipeline.set_soc(_number("soc", soc))

    def save(self) -> dict[str, Any]:
        """Plain, versioned JSON values."""
        return save_pipeline(self._pipeline)

    def restore(self, saved: Mapping[str, Any], downtime_s: float = 0.0) -> None:
        """Carry on from `save`, after a time in which nobody watched the battery."""
        downtime_s = _number("downtime_s", downtime_s)
        if not 0 <= downtime_s < math.inf:
            raise UserError(f"downtime_s must be 0 or more, not {downtime_s:g}")
        pipeline = Pipeline(self._pipeline.battery, self._pipeline.estimation)
        try:
            restore_pipeline(pipeline, saved)
        except UnfitStateError as error:
            raise UserError(f"the saved state is {error.verdict}: {error}") from None
        pipeline.skip(downtime_s)
        self._pipeline = pipeline


def estimate_soc(
    time_s: ArrayLike,
    current_a: ArrayLike,
    voltage_v: ArrayLike,
    temperature_c: ArrayLike | None = None,
    *,
    cell: str | os.PathLike[str],
    **options: Any,
) -> Trace:
    """One run of a new `Estimator`, which takes the options."""
    return Estimator(cell, **options).run(time_s, current_a, voltage_v, temperature_c)


def _check_directions(columns: Array) -> None:
    """Time that runs backward, or a reversed current, would give numbers that only look right."""
    time_s, current_a, voltage_v = columns[:, np.isfinite(columns).all(axis=0)]
    if np.sum(np.diff(time_s) < 0) > max(len(time_s) / 4, 1):
        raise UserError("time_s is out of order; sort the samples, oldest first")
    evidence = Evidence()
    evidence.add({"current": current_a, "voltage": voltage_v, "gap": np.zeros(len(time_s), bool)})
    if evidence.steps_prove_reversal:
        raise UserError(f"positive current must charge, but {evidence}; negate current_a")


def _number(name: str, value: Any) -> float:
    """A missing reading, None, is NaN."""
    try:
        if isinstance(value, date | timedelta | np.datetime64 | np.timedelta64):
            raise ValueError(_DATES_REMEDY)
        return math.nan if value is None else float(value)
    except (TypeError, ValueError) as error:
        raise UserError(f"{name} must be one number: {error}") from None


def _column(name: str, values: ArrayLike, count: int | None = None, width: int = 0) -> Array:
    try:
        if np.asarray(values).dtype.kind in "mM":
            raise ValueError(_DATES_REMEDY)
        column = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise UserError(f"{name} must hold numbers: {error}") from None
    each = (width,) if width else ()
    if not column.ndim or column.shape[1:] != each or count not in (None, len(column)):
        needs = f"{width} values" if width else "one value"
        raise UserError(f"{name} needs {needs} for each sample, not the shape {column.shape}")
    if isinstance(values, np.ma.MaskedArray):
        column[np.ma.getmaskarray(values)] = math.nan
    return column

"""How far an estimate and its rivals are from the reference, in SOC points."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bmsd.bench.field.banks.design import Floats
from bmsd.bench.field.batteries import ServiceLog
from bmsd.bench.field.counter import START_SOC, count

# A real battery's reference is itself a count, and good to about this.
REFERENCE_DOUBT = 0.01


class Run(NamedTuple):
    """Readings for each row of a log. The estimator's are NaN where it rejected the row."""

    log: ServiceLog
    soc: Floats
    sigma: Floats


class Score(NamedTuple):
    """Errors are mean absolute errors. A figure that the log cannot give is NaN."""

    error: float
    counter_error: float
    bms_error: float
    sigma: float
    within_band: float
    """The share of rows within 2σ."""
    within_band_and_point: float
    worst_error: float
    """Of the runs that were averaged."""
    worst_counter_error: float
    lowest_full: float
    """The lowest reading at a full charge, in percent."""


def score(run: Run, start_s: float = -math.inf, end_s: float = math.inf) -> Score:
    """Of the rows with a reference, from `start_s` until `end_s`."""
    log = run.log
    in_span = (log.time_s >= start_s) & (log.time_s < end_s)
    scored = in_span & np.isfinite(log.reference_soc)

    def mean(values: Floats) -> float:
        return float(values[scored].mean()) if scored.any() else math.nan

    # Rejecting a row does not excuse it: the user still sees the reading before.
    latest = np.maximum.accumulate(np.isfinite(run.soc) * np.arange(1, len(run.soc) + 1))
    soc, sigma = np.append(START_SOC, run.soc)[latest], np.append(0.0, run.sigma)[latest]
    miss = abs(soc - log.reference_soc)
    error = 100 * mean(miss)
    counter_error = 100 * mean(abs(count(log) - log.reference_soc))
    return Score(
        error=error,
        counter_error=counter_error,
        bms_error=100 * mean(abs(log.bms_soc - log.reference_soc)),
        sigma=100 * mean(sigma),
        within_band=mean((miss <= 2 * sigma).astype(float)),
        within_band_and_point=mean((miss <= 2 * sigma + REFERENCE_DOUBT).astype(float)),
        worst_error=error,
        worst_counter_error=counter_error,
        lowest_full=100 * float(min(soc[log.full & in_span], default=math.nan)),
    )


def average(scores: Sequence[Score]) -> Score:
    """Runs of one scenario. Each counts once, however often its BMS reads."""
    extremes = {"worst_error": max, "worst_counter_error": max, "lowest_full": min}
    figures = []
    for index, name in enumerate(Score._fields):
        known = [each[index] for each in scores if not math.isnan(each[index])]
        if not known:
            figures.append(math.nan)
        else:
            figures.append(extremes[name](known) if name in extremes else sum(known) / len(known))
    return Score(*figures)

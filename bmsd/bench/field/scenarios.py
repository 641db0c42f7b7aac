"""What is done to a log, and an estimator's run through it by the public API alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bmsd.api import Estimator
from bmsd.bench.field.batteries import ServiceLog
from bmsd.bench.field.scoring import Run, Score, average, score

DAY_S = 86400.0
OUTAGE_S, OUTAGE_EVERY_S = 300.0, 7200.0
CHEAP_OFFSET_C, CHEAP_GAIN = 0.005, 0.01
BOOTS = 8
BOOT_BELOW_SOC = 0.9
# More than a sensor's offset, so that the battery really discharges.
BOOT_LOAD_C = 0.005
LONG_DOWNTIME_S = 30 * DAY_S
# A new estimator sees this much of a full charge, so that it knows the SOC as an old one does.
BEFORE_FULL_S = 1800.0


class Learning(NamedTuple):
    """The same hours, scored for a new estimator and for one that has seen the log before them."""

    new: Score
    experienced: Score


def with_outages(log: ServiceLog) -> ServiceLog:
    return log.rows((log.time_s - log.time_s[0]) % OUTAGE_EVERY_S < OUTAGE_EVERY_S - OUTAGE_S)


def with_cheap_sensor(log: ServiceLog, sign: int) -> ServiceLog:
    offset_a = sign * CHEAP_OFFSET_C * log.nameplate_ah
    return replace(log, current_a=log.current_a * (1 - sign * CHEAP_GAIN) + offset_a)


def boot_logs(log: ServiceLog, count: int = BOOTS, span_s: float = DAY_S) -> list[ServiceLog]:
    """Starts under discharge below 90%, spread evenly over the rows that are such."""
    left_s = log.time_s[-1] - log.time_s
    fitting = (
        (log.current_a < -BOOT_LOAD_C * log.nameplate_ah)
        & (log.reference_soc < BOOT_BELOW_SOC)
        & (left_s >= min(span_s, left_s[0] / 2))
    )
    times_s = log.time_s[fitting]
    if not len(times_s):
        return []
    starts_s = np.unique(times_s[((np.arange(count) + 0.5) / count * len(times_s)).astype(int)])
    return [log.between(start_s, start_s + span_s) for start_s in starts_s]


def new_estimator(log: ServiceLog, filter_name: str) -> Estimator:
    """It gets the preset, the nameplate and the cell count, and no guess."""
    return Estimator(
        log.preset, capacity_ah=log.nameplate_ah, series=log.series, filter=filter_name
    )


def follow(estimator: Estimator, log: ServiceLog) -> Run:
    trace = estimator.run(log.time_s, log.current_a, log.voltage_v, log.temperature_c)
    return Run(log, trace.soc, trace.soc_sigma)


def whole(log: ServiceLog, filter_name: str) -> Score:
    return score(follow(new_estimator(log, filter_name), log))


def whole_by_cell(log: ServiceLog, filter_name: str) -> Score:
    """As `whole`, with each cell's voltage."""
    columns = log.time_s, log.current_a, log.voltage_v, log.temperature_c, log.cell_voltages_v
    trace = new_estimator(log, filter_name).run(*columns)
    return score(Run(log, trace.soc, trace.soc_sigma))


def boots(logs: Sequence[ServiceLog], filter_name: str) -> Score:
    return average([whole(log, filter_name) for log in logs])


def learning_in_boots(
    earlier: ServiceLog, logs: Sequence[ServiceLog], filter_name: str
) -> Learning:
    """The experienced estimator was saved at the end of `earlier`, so its SOC is of no use."""
    estimator = new_estimator(earlier, filter_name)
    follow(estimator, earlier)
    saved = estimator.save()
    scores = []
    for log in logs:
        estimator = new_estimator(log, filter_name)
        estimator.restore(saved, downtime_s=LONG_DOWNTIME_S)
        scores.append(score(follow(estimator, log)))
    return Learning(boots(logs, filter_name), average(scores))


def learning_in_outages(log: ServiceLog, later_s: float, filter_name: str) -> Learning:
    """Scores the day after each full charge from `later_s` on."""
    fulls_s = log.time_s[log.full & (log.time_s >= later_s)]
    log = with_outages(log)
    experienced = follow(new_estimator(log, filter_name), log)
    new = []
    for full_s in fulls_s:
        day = log.between(full_s - BEFORE_FULL_S, full_s + DAY_S)
        new.append(whole(day.scored_from(full_s), filter_name))
    days = [score(experienced, full_s, full_s + DAY_S) for full_s in fulls_s]
    return Learning(average(new), average(days))

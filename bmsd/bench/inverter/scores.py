"""What a month's trace shows."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bmsd.bench.inverter.month import Moment
from bmsd.bench.inverter.site.house import DAY_S

# A limit has turned when it has come back by this share of its range.
_TURN_SHARE = 0.1


class Scores(NamedTuple):
    highest_cell_v: float
    lowest_cell_v: float
    cut_off_socs: list[float]
    """The true SOC whenever the house lost its power."""
    full_socs: list[float]
    """The true SOC whenever a full charge that was due had ended."""
    sent_full_socs: list[float]
    """The true SOC whenever 100% began to be sent."""
    frost_charge_ah: float
    hours_above_90_percent_a_day: float
    most_turns_in_an_hour: int
    """Of the charge current limit."""
    mean_error: float
    within_band: float
    counter_mean_error: float


def score(trace: list[Moment]) -> Scores:
    steps = list(pairwise(trace))
    dt_s = np.array([moment.dt_s for moment in trace])

    def mean(values: list[float] | list[bool]) -> float:
        return float(np.average(values, weights=dt_s))

    return Scores(
        highest_cell_v=max(m.highest_cell_v for m in trace),
        lowest_cell_v=min(m.lowest_cell_v for m in trace),
        cut_off_socs=[b.true_soc for a, b in steps if a.feeds_house and not b.feeds_house],
        full_socs=[b.true_soc for a, b in steps if a.told.full_charge and b.has_just_ended],
        sent_full_socs=[b.true_soc for a, b in steps if a.told.soc < 1 == b.told.soc],
        frost_charge_ah=sum(max(m.current_a, 0) * m.dt_s for m in trace if m.coldest_c < 0) / 3600,
        hours_above_90_percent_a_day=DAY_S / 3600 * mean([m.true_soc > 0.9 for m in trace]),
        most_turns_in_an_hour=_most_turns_in_an_hour(trace),
        mean_error=mean([abs(m.soc - m.true_soc) for m in trace]),
        within_band=mean([abs(m.soc - m.true_soc) <= 2 * m.soc_sigma for m in trace]),
        counter_mean_error=mean([abs(m.counted_soc - m.true_soc) for m in trace]),
    )


def _most_turns_in_an_hour(trace: list[Moment]) -> int:
    limits_a = [moment.told.charge_current_a for moment in trace]
    turn_a, extreme_a, direction, turns_s = _TURN_SHARE * max(limits_a), limits_a[0], 1, []
    for moment, limit_a in zip(trace, limits_a, strict=True):
        if direction * (limit_a - extreme_a) >= 0:
            extreme_a = limit_a
        elif abs(limit_a - extreme_a) > turn_a:
            extreme_a, direction = limit_a, -direction
            turns_s.append(moment.time_s)
    return max((sum(t <= other < t + 3600 for other in turns_s) for t in turns_s), default=0)

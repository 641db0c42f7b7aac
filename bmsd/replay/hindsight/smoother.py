"""Closes the count between full charges, and leans on the live estimate where there are none.

    soc += gain · (net − asymmetry · travel / 2 − offset · hours + hidden · hours at 0 A)

Full charges fix the sensor's asymmetry and offset. They say nothing of the gain, which is the
configured capacity over the true one: that comes from the live filter, which saw the voltage.
"""

import bisect
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.interface import Array
from bmsd.pipeline.step import Pipeline
from bmsd.replay.hindsight.kalman import Problem, Solution, solve
from bmsd.replay.hindsight.ledger import Entries, net_count

SOC, GAIN, ASYMMETRY, OFFSET, HIDDEN = range(5)
"""The offset, and the mean current that hides behind a reading of 0 A, are in C."""
_PRIOR_SIGMA = np.array([1.0, 0.1, 0.05, 0.003, 0.002])
_DRIFT_A_YEAR = np.array([0.0, 0.03, 0.02, 0.002, 0.002])
_LEARNED_WIDENING = 1.5
"""The live estimates repeat some of what the filter says it has learned."""
_COUNT_A_DAY, _COUNT_A_CAPACITY, _COUNT_AN_HOUR_AT_ZERO = 0.001, 0.002, 0.0014
"""Random walks of the SOC, as the σ after each."""

_FULL_SOC, _FULL_SIGMA = 0.995, 0.002
_SAME_CHARGE_S, _SHORT_OF_PEAK_SOC = 4 * 3600.0, 0.004
_MISCOUNT_SIGMAS, _MISCOUNT_ROUNDS, _NEARLY_WORST = 3.0, 4, 0.7

_LIVE_MEMORY_H, _LIVE_MEMORY_SOC = 48.0, 2.0
"""Live estimates share their errors: all those within this time or charge count as one."""
_LIVE_SIGMA_FLOOR, _SETTLED_SIGMA, _LAST_WEIGHT = 0.015, 0.02, 0.5
_SHARED_SIGMA, _SHARE_OF_GAIN_SIGMA = 0.008, 0.7
"""What no amount of data averages away: where a charge stops, and the capacity."""

_IDLE_C, _IDLE_SHARE_OF_LOAD, _MOST_IDLE_SOC = 0.05, 0.3, 0.007
_USED_C, _MOST_USED_SOC, _USED_H, _USED_SOC = 0.15, 0.4, 96.0, 0.3
_LEAST_USED_ODDS, _MOST_USED_ODDS = 0.02, 0.6
_BRIDGE_H = 1 / 3


class Hindsight(NamedTuple):
    knots: Entries
    soc: Array
    soc_sigma: Array
    is_anchor: NDArray[np.bool_]
    """The knots at which a full charge ended."""
    mean: Array
    """The state at the end of the log."""
    covariance: Array

    def at(self, elapsed_s: Array, net: Array) -> tuple[Array, Array]:
        """The SOC and its σ at rows with this `net_count`, which it follows between knots."""
        knots_s, gain = self.knots["elapsed_s"], self.mean[GAIN]
        first, last = (bisect.bisect(knots_s, elapsed_s[end]) for end in (0, -1))
        near = slice(max(first - 1, 0), last + 1)
        uncounted = self.soc[near] - gain * net_count(self.knots[near])
        soc = gain * net + np.interp(elapsed_s, knots_s[near], uncounted)
        return np.clip(soc, 0.0, 1.0), np.interp(elapsed_s, knots_s[near], self.soc_sigma[near])


def smooth(knots: Entries, pipeline: Pipeline) -> Hindsight:
    """`pipeline` has run through the log that the knots are of; there is at least one."""
    is_anchor = _ends_of_full_charges(knots)
    prior_mean, prior_sigma = _prior(pipeline, closes=knots["full_charges"][-1] >= 2)
    hours, zero_h, charged, discharged = (
        np.diff(knots[name], prepend=knots[name][0])
        for name in ("watched_h", "zero_h", "charged", "discharged")
    )
    travel, gain, gaps = charged + discharged, prior_mean[GAIN], _Gaps.of(knots)
    years = (hours + knots["gap_s"] / 3600) / (365 * 24)
    process_variance = np.minimum(years, 10.0)[:, None] * _DRIFT_A_YEAR**2
    process_variance[:, SOC] = (
        _COUNT_A_DAY**2 * hours / 24
        + _COUNT_A_CAPACITY**2 * travel
        + _COUNT_AN_HOUR_AT_ZERO**2 * zero_h
        + gaps.idle_variance
    )
    reading, reading_variance = _live_readings(knots, hours, travel)
    # Other chemistries have no wall at the top: there, the voltage says how full "full" is.
    if pipeline.battery.cell.chemistry == "lfp":
        reading[is_anchor] = _FULL_SOC
    reading_variance[is_anchor] = _FULL_SIGMA**2
    regressors = np.column_stack(
        [charged - discharged + gaps.bridged, -gain * travel / 2, -gain * hours, gain * zero_h]
    )
    problem = Problem(
        prior_mean, prior_sigma**2, regressors, process_variance, reading, reading_variance
    )

    solution = solve(problem)
    if gaps.used_variance.any():
        process_variance[:, SOC] += gaps.variance_given(solution)
        solution = solve(problem)
    for _ in range(_MISCOUNT_ROUNDS):
        if not (miscounted := _miscounted_variance(solution, is_anchor, hours / 24 + travel)).any():
            break
        process_variance[:, SOC] += miscounted
        solution = solve(problem)

    depth = np.clip(1 - solution.soc, 0.0, 1.0)
    shared = _SHARED_SIGMA**2 + (_SHARE_OF_GAIN_SIGMA * depth * prior_sigma[GAIN]) ** 2
    sigma = np.minimum(np.sqrt(solution.soc_variance + shared), 0.5)
    if not pipeline.battery.cell.preset:
        # The floors above are a preset's. With a fitted cell, the live band is often narrower.
        sigma = np.minimum(sigma, np.hypot(knots["soc_sigma"], knots["soc"] - solution.soc))
    return Hindsight(
        knots, solution.soc, sigma, is_anchor, solution.last_mean, solution.last_covariance
    )


def _prior(pipeline: Pipeline, closes: bool) -> tuple[Array, Array]:
    """Where the count `closes` between full charges, it needs no word on the sensor."""
    mean, sigma = np.array([0.5, 1.0, 0.0, 0.0, 0.0]), _PRIOR_SIGMA.copy()
    learned = {name: float(each.mean()) for name, each in pipeline.estimator.extras().items()}
    cell_ah = pipeline.battery.cell.capacity_ah
    if "capacity_sigma_ah" in learned:
        mean[GAIN] = cell_ah / learned["capacity_ah"]
        relative = learned["capacity_sigma_ah"] / learned["capacity_ah"]
        sigma[GAIN] = _LEARNED_WIDENING * mean[GAIN] * relative
    for state, name, sigma_name, unit in (
        (ASYMMETRY, "gain_asymmetry", "gain_asymmetry_sigma", 1.0),
        (OFFSET, "current_offset_a", "current_offset_sigma_a", cell_ah),
    ):
        if sigma_name in learned and not closes:
            mean[state] = learned[name] / unit
            sigma[state] = _LEARNED_WIDENING * learned[sigma_name] / unit
    return mean, sigma


def _ends_of_full_charges(knots: Entries) -> NDArray[np.bool_]:
    """A cloud may interrupt a charge that then goes on: only its peak is full."""
    is_full, elapsed_s = knots["is_full"], knots["elapsed_s"]
    is_end: NDArray[np.bool_] = is_full & ~np.append(is_full[1:], False)
    full_count = np.where(is_full, net_count(knots), -np.inf)
    ends = np.flatnonzero(is_end)
    lasts = elapsed_s.searchsorted(elapsed_s[ends] + _SAME_CHARGE_S)
    for end, last in zip(ends, lasts, strict=True):
        is_end[end] = full_count[end] > full_count[end:last].max() - _SHORT_OF_PEAK_SOC
    return is_end


def _live_readings(knots: Entries, hours: Array, travel: Array) -> tuple[Array, Array]:
    sigma = knots["soc_sigma"]
    weight = np.minimum(hours / _LIVE_MEMORY_H + travel / _LIVE_MEMORY_SOC, 1.0)
    # A later and surer estimate has taken in what a vague one knew.
    best_later = np.minimum.accumulate(sigma[::-1])[::-1] + _SETTLED_SIGMA
    weight *= (best_later / np.maximum(sigma, best_later)) ** 2
    weight[-1] = max(weight[-1], _LAST_WEIGHT)
    return knots["soc"].copy(), (sigma**2 + _LIVE_SIGMA_FLOOR**2) / np.maximum(weight, 1e-6)


def _miscounted_variance(solution: Solution, is_anchor: NDArray[np.bool_], size: Array) -> Array:
    """A span that will not close lost charge somewhere, as when a reading froze.

    Only the worst are widened at a time, because they drag the others out of line with them.
    """
    information = solution.information[is_anchor] + 1e-12
    missed = solution.score[is_anchor] / information
    sigmas = np.abs(missed) * np.sqrt(information)
    is_worst = sigmas > max(_MISCOUNT_SIGMAS, _NEARLY_WORST * sigmas.max(initial=0.0))
    span = is_anchor.cumsum() - is_anchor
    span_variance = np.append(is_worst * missed**2, 0.0)
    return np.asarray(span_variance[span] * size / (np.bincount(span, size)[span] + 1e-12))


class _Gaps(NamedTuple):
    """In the gap before each knot, either little happened, or the battery was used."""

    bridged: Array
    idle_variance: Array
    used_variance: Array
    used_odds: Array

    @classmethod
    def of(cls, knots: Entries) -> "_Gaps":
        hours, after_c = knots["gap_s"] / 3600, knots["c_rate"]
        before_c = np.roll(after_c, 1)
        load_c = np.maximum(np.abs(before_c), np.abs(after_c))
        # A load that is on at both ends of a short gap was probably on in between.
        common_c = np.median([before_c, after_c, np.zeros(len(hours))], axis=0)
        bridged = common_c * hours * np.exp(-((hours / _BRIDGE_H) ** 2))
        idle = np.minimum(hours * (_IDLE_C + _IDLE_SHARE_OF_LOAD * load_c), _MOST_IDLE_SOC)
        used = np.minimum(hours * np.maximum(_USED_C, load_c / 2), _MOST_USED_SOC)
        likely = -np.expm1(-hours / _USED_H - hours * load_c / _USED_SOC)
        odds = _LEAST_USED_ODDS + _MOST_USED_ODDS * likely
        return cls(bridged, idle**2 + (bridged / 2) ** 2, used**2, odds)

    def variance_given(self, all_idle: Solution) -> Array:
        """A span that closes without a jump clears its gaps; one that does not accuses them."""
        evidence = np.exp(np.minimum(all_idle.log_odds_of_jump(self.used_variance), 50.0))
        used = self.used_odds * evidence
        return np.asarray(self.used_variance * used / (used + 1 - self.used_odds))

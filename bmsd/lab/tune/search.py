"""Particle-swarm tuning of a Kalman filter, with the particles on the filter's batch axis.

After Imran, Li and Flaih, "An Enhanced Lithium-Ion Battery Model for Estimating the State of
Charge and Degraded Capacity Using an Optimized Extended Kalman Filter" (2020). Their fitness, the
filter's own covariance, is least wherever the noise is least, so it is not the default.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from bmsd.cell.interface import Array
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell
from bmsd.errors import UserError
from bmsd.filters.interface import Filter
from bmsd.filters.kalman.settings import KalmanSettings
from bmsd.filters.registry import FILTERS, find_filter
from bmsd.lab.referenced import Referenced, run_filter
from bmsd.lab.tune.swarm import fly

GUESS = 0.5
SCORED_EVERY = 10
RESISTANCE_AT_S = 1.0
FEWEST_SAMPLES, MOST_SAMPLES = 50, 200_000


class Trial(NamedTuple):
    start_share: float
    """Of the charge that the log moves."""
    offset_c: float
    offset_v: float
    resistance_share: float
    """How much more resistance the cell has."""


TRIALS = (
    Trial(0.0, 0.01, 0.005, -0.1),
    Trial(0.0, -0.01, 0.005, 0.1),
    Trial(0.25, -0.01, -0.005, -0.1),
    Trial(0.6, 0.01, -0.005, 0.1),
)

Objective = Callable[[Filter, float], Array]
"""The cost of each particle at one sample, given the reference SOC."""


def ranked_probability_score(estimator: Filter, reference_soc: float) -> Array:
    """The mean absolute error, generalised to a Gaussian: least where σ is honest as well."""
    sigma = np.sqrt(estimator.covariance[:, 0, 0])
    z = (estimator.state[:, 0] - reference_soc) / sigma
    spread = np.sqrt(2 / np.pi) * np.exp(-(z**2) / 2) - 1 / np.sqrt(np.pi)
    return np.asarray(sigma * (z * erf(z / np.sqrt(2)) + spread))


def own_covariance(estimator: Filter, reference_soc: float) -> Array:
    """Equation 24."""
    return np.asarray(np.trace(estimator.covariance, axis1=1, axis2=2))


OBJECTIVES: dict[str, Objective] = {"error": ranked_probability_score, "covariance": own_covariance}


class Found(NamedTuple):
    settings: dict[str, float]
    cost: float
    start_cost: float


def tunable_settings(name: str) -> KalmanSettings:
    """The filter's defaults."""
    kind = find_filter(name)
    if not issubclass(kind, KalmanSettings):
        able = [other for other in FILTERS if issubclass(find_filter(other), KalmanSettings)]
        raise UserError(
            f"{name!r} has no noise settings to tune (`bmsd fit` learns those of 'augmented', and "
            f"`bmsd train` the networks); choose from {', '.join(able)}"
        )
    return kind()


def trials(logs: Sequence[Referenced], cell: Cell) -> list[Referenced]:
    """Each log from its start and from under load, as cheap sensors would show a sister cell.

    On the log as it is, the search would trust the current too much, since the reference is its
    count; and the voltage too, since the model was most likely fitted to it.
    """
    usable = [log for log in logs if len(log.soc) >= FEWEST_SAMPLES]
    if not usable:
        raise UserError(f"no log has {FEWEST_SAMPLES} samples without a gap; record a discharge")
    if (samples := sum(len(log.soc) for log in usable)) > MOST_SAMPLES:
        raise UserError(
            f"the logs hold {samples:,} samples at 1 Hz or less, and the limit is "
            f"{MOST_SAMPLES:,}; choose a few discharges"
        )
    runs = []
    for log in usable:
        moved_as = np.cumsum(np.abs(log.current_a) * log.dt_s)
        ohm = float(EscModel(cell).resistance_ohm(0.5, log.temperature_c.mean(), RESISTANCE_AT_S))
        for trial in TRIALS:
            error_v = trial.offset_v + trial.resistance_share * ohm * log.current_a
            run = log._replace(voltage_v=log.voltage_v + error_v)
            first = int(np.searchsorted(moved_as, trial.start_share * moved_as[-1]))
            runs.append(run.with_offset(trial.offset_c * cell.capacity_ah).part(slice(first, None)))
    return runs


def search(
    settings: KalmanSettings,
    cell: Cell,
    runs: Sequence[Referenced],
    objective: Objective,
    *,
    particles: int,
    seed: int,
) -> Iterator[Found]:
    """The best so far after each iteration, for ever."""
    names = list(settings.TUNABLE)
    lowest, highest = np.array(list(settings.TUNABLE.values())).T

    def values(position: Array) -> Array:
        return np.clip(np.exp(position), lowest, highest)

    def cost(swarm: Array) -> Array:
        levels = dict(zip(names, values(swarm).T, strict=True))
        # A wild particle may overflow. Its cost is then NaN, which never wins.
        with np.errstate(all="ignore"):
            costs = [_cost(settings.create_batch(cell, levels), run, objective) for run in runs]
            # The geometric mean, or the large error of a start on LFP's plateau would be all
            # that counts.
            return np.asarray(np.exp(np.log(costs).mean(axis=0)))

    start = np.log(np.clip([getattr(settings, name) for name in names], lowest, highest))
    for best in fly(cost, start, (np.log(lowest), np.log(highest)), particles=particles, seed=seed):
        rounded = [float(f"{value:.4g}") for value in values(best.position)]
        yield Found(dict(zip(names, rounded, strict=True)), best.cost, best.start_cost)


def _cost(estimator: Filter, run: Referenced, objective: Objective) -> Array:
    steps = zip(run_filter(estimator, run, GUESS), run.soc.tolist(), strict=True)
    costs = [objective(estimator, soc) for _, soc in islice(steps, 0, None, SCORED_EVERY)]
    return np.asarray(np.mean(costs, axis=0))

"""Particle-swarm tuning of a Kalman filter, with the particles on the filter's batch axis.

After Imran, Li and Flaih, "An Enhanced Lithium-Ion Battery Model for Estimating the State of
Charge and Degraded Capacity Using an Optimized Extended Kalman Filter" (2020). Their fitness, the
filter's own covariance, is least wherever the noise is least, so it is not the default.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from scipy.special import erf

from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.errors import UserError
from bmsd.filters.interface import Filter
from bmsd.filters.kalman_settings import KalmanSettings
from bmsd.filters.registry import FILTERS, find_filter
from bmsd.lab.referenced import Referenced, run_filter
from bmsd.lab.tune.swarm import fly

GUESS = 0.5
OFFSET_C = 0.01
LATE_START = 0.4
SCORED_EVERY = 10
SHORTEST_SAMPLES = 50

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


def trials(logs: Sequence[Referenced], capacity_ah: float) -> list[Referenced]:
    """Each log from its start and from under load, through current sensors with opposite offsets.

    On the log as it is, the filter that only counts charge would win: the reference is that count.
    """
    usable = [log for log in logs if len(log.soc) >= SHORTEST_SAMPLES]
    if not usable:
        raise UserError(f"no log has {SHORTEST_SAMPLES} samples without a gap; record a discharge")
    runs = []
    for log, sign in zip(usable, cycle((1, -1))):
        offset_a = sign * OFFSET_C * capacity_ah
        moved_as = np.cumsum(np.abs(log.current_a) * log.dt_s)
        late = int(np.searchsorted(moved_as, LATE_START * moved_as[-1]))
        runs += [log.with_offset(offset_a), log.part(slice(late, None)).with_offset(-offset_a)]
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
        return np.asarray(np.mean(costs, axis=0))

    start = np.log(np.clip([getattr(settings, name) for name in names], lowest, highest))
    for best in fly(cost, start, (np.log(lowest), np.log(highest)), particles=particles, seed=seed):
        rounded = [float(f"{value:.4g}") for value in values(best.position)]
        yield Found(dict(zip(names, rounded, strict=True)), best.cost, best.start_cost)


def _cost(estimator: Filter, run: Referenced, objective: Objective) -> Array:
    steps = zip(run_filter(estimator, run, GUESS), run.soc.tolist(), strict=True)
    costs = [objective(estimator, soc) for _, soc in islice(steps, 0, None, SCORED_EVERY)]
    return np.asarray(np.mean(costs, axis=0))

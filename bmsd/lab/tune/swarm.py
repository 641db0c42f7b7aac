"""A particle swarm that minimises a cost inside a box."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array

# The usual constriction values, with which a swarm settles without a limit on speed.
INERTIA = 0.7298
PULL = 1.4962


class Best(NamedTuple):
    position: Array
    cost: float
    start_cost: float


def fly(
    cost: Callable[[Array], Array],
    start: Array,
    bounds: tuple[Array, Array],
    *,
    particles: int,
    seed: int,
) -> Iterator[Best]:
    """The best so far after each iteration, for ever. `cost` takes the whole swarm, a row each.

    One particle begins at `start`, so the result is never worse than that.
    """
    random = np.random.default_rng(seed)
    shape = (particles, len(start))
    position = random.uniform(*bounds, shape)
    position[0] = start
    velocity = (random.uniform(*bounds, shape) - position) / 2
    own_best, own_cost = position.copy(), np.full(particles, np.inf)
    start_cost = None
    while True:
        costs = cost(position)
        start_cost = float(costs[0]) if start_cost is None else start_cost
        # A particle whose filter failed has the cost NaN, and so is never better.
        better = costs < own_cost
        own_best[better], own_cost[better] = position[better], costs[better]
        leader = own_best[own_cost.argmin()].copy()
        yield Best(leader, float(own_cost.min()), start_cost)

        to_own, to_leader = PULL * random.random((2, *shape))
        velocity = INERTIA * velocity + to_own * (own_best - position)
        velocity += to_leader * (leader - position)
        moved = position + velocity
        position = np.clip(moved, *bounds)
        velocity[moved != position] = 0

"""Seeded random installations, and the loads, supplies and stalls that they meet."""

import math
from random import Random

from tests.charging.bank_rig import SUPPLY_V, Installation, square
from tests.charging.rig import Trace


def wandering(random, low, high, step_s):
    """Straight lines between random levels."""
    levels = [random.uniform(low, high) for _ in range(400)]

    def level(time_s):
        index, share = divmod(time_s / step_s, 1)
        return (1 - share) * levels[int(index)] + share * levels[int(index) + 1]

    return level


def random_installation(random: Random, soc):
    return Installation(
        is_measured=random.random() < 0.5,
        delay=random.randrange(2),
        loop_ohm=random.uniform(0.010, 0.030),
        inductance_h=random.choice([10e-6, 22e-6, 100e-6]),
        limit_a=random.choice([math.inf, math.inf, 22.0]),
        has_timeout=random.random() < 0.5,
        soc=soc,
        seed=random.randrange(1000),
    )


def disturb(installation, random: Random, episodes=5):
    """Each episode has a load and a supply of its own, and may begin with a stall."""
    trace = Trace()
    for _ in range(episodes):
        load = random.choice(
            [
                0.0,
                random.uniform(0, 15),
                random.uniform(15, 100),
                square(0, random.uniform(5, 40), random.uniform(0.5, 4), random.uniform(6, 15)),
                wandering(random, 5, 45, random.uniform(2, 10)),
            ]
        )
        sagged_v = random.choice([random.uniform(16.5, 18.8), random.uniform(0, 16.5)])
        swinging = square(SUPPLY_V, sagged_v, random.uniform(1, 6), random.uniform(8, 16))
        supply = random.choice([SUPPLY_V] * 4 + [sagged_v, swinging])
        if random.random() < 0.4:
            stall = random.choice(["lost", "buffered", "frozen"])
            stall_s = random.choice([random.uniform(0.3, 3), random.uniform(3, 15)])
            trace += installation.run(stall_s, load, supply, stall)
        trace += installation.run(random.uniform(10, 30), load, supply)
    return trace

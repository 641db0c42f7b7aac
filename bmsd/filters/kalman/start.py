"""The first voltage after a start or a gap, taken without linearising in SOC.

While SOC is wide open, the slope of the OCV curve at the guess says nothing about the slope at
the truth. One linearised update then collapses the covariance around a wrong value.
"""

import numpy as np

from bmsd.cell.interface import Array, Drive, Model

GRID = np.linspace(0.0, 1.0, 401)
REACH_SIGMAS = 6.0
FULL_SHARE = 0.1
"""The chance that a battery of unknown SOC is full, since that is where chargers leave it."""
WIDEST_SPREAD = 2.0
"""Times the median σ of the voltage. On a cliff of the curve, the straight line through the other
states would explain any voltage at all."""


def search_soc(
    model: Model,
    drive: Drive,
    voltage_v: Array,
    voltage_variance: Array,
    state: Array,
    covariance: Array,
) -> tuple[Array, Array]:
    """The mean and covariance after one voltage, by Bayes' rule on a grid of SOC values.

    Given the SOC, the voltage is close to linear in the other states, so each grid point takes
    a plain Kalman update. Axes are (batch, grid, state).
    """
    guess, variance = state[:, :1], covariance[:, 0, :1]
    reach = REACH_SIGMAS * np.sqrt(variance)
    low, high = np.maximum(guess - reach, 0), np.minimum(guess + reach, 1)
    offset = low + (high - low) * GRID - guess
    regression = covariance[:, 0] / variance
    points = state[:, None] + offset[..., None] * regression[:, None]
    remaining = covariance - regression[..., None] * covariance[:, :1]

    expected_v, jacobian = model.linearise(points, drive)
    cross = jacobian @ remaining
    spread = (cross * jacobian).sum(-1) + voltage_variance[:, None]
    # A voltage that no SOC explains says "full" or "empty", and no more than that.
    explained_v = np.clip(voltage_v, expected_v.min(-1), expected_v.max(-1))
    miss_v = explained_v[:, None] - expected_v

    believed = np.minimum(spread, WIDEST_SPREAD**2 * np.median(spread, -1, keepdims=True))
    log_weight = -0.5 * (offset**2 / variance + miss_v**2 / believed + np.log(believed))
    log_weight[:, -1] += np.where(high[:, 0] == 1, np.log(FULL_SHARE * len(GRID)), 0)
    weight = np.exp(log_weight - log_weight.max(-1, keepdims=True))
    weight /= weight.sum(-1, keepdims=True)

    pull = cross / np.sqrt(spread)[..., None]
    points += cross * (miss_v / spread)[..., None]
    mean = (weight[..., None] * points).sum(1)
    apart = points - mean[:, None]
    mixed = remaining + (apart.mT * weight[:, None]) @ apart - (pull.mT * weight[:, None]) @ pull
    mixed[:, 0, :1] += ((high - low) * GRID[1]) ** 2
    return mean, (mixed + mixed.mT) / 2

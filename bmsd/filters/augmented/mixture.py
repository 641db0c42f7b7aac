"""For each cell, a weighted sum of Gaussians (Alspach and Sorenson, 1972).

One Gaussian cannot say "either 40% or 80%", nor "a good sensor, or else a very bad one". A sum
can. Hypotheses that come to agree are merged and those that the voltage refutes are dropped, so
few remain. Every cell has the same number of rows; a row of weight 0 is padding.
"""

from dataclasses import dataclass

import numpy as np

from bmsd.cell.interface import Array

NEGLIGIBLE_WEIGHT, UNLIKELY_WEIGHT = 1e-8, 1e-6
MEDIAN_ITERATIONS = 6
MOST_SIGMA = 0.5
"""No quantity between 0 and 1 can be less certain."""
SIGMA_NORM = 1.3
"""With 2, the root mean square, the band would be sized for the rare case."""
MERGE_COST = 0.02
"""The most information, in nats, that merging two hypotheses may lose."""
TAIL_DEGREES = 5.0
"""Innovations are weighed as Student's t: one surprise must not decide between hypotheses."""
EVIDENCE_SHARE = 0.8
"""The error model is itself only roughly right, so its likelihoods are discounted."""
SURPRISE_SIGMAS = 3.0
"""A larger innovation moves the state no further than one of this size."""


@dataclass
class Mixture:
    weight: Array
    """(cells, hypotheses); each cell's sum is 1."""
    mean: Array
    """(cells, hypotheses, states), with SOC first."""
    covariance: Array
    """(cells, hypotheses, states, states)."""

    def correct(
        self, jacobian: Array, innovation: Array, noise_variance: Array | float
    ) -> tuple[Array, Array]:
        """The Kalman update for one scalar. Returns its variance, and the innovation in σ²."""
        cross = (self.covariance @ jacobian[..., None])[..., 0]
        variance = np.vecdot(jacobian, cross) + noise_variance
        surprise = innovation * innovation / variance
        root = np.sqrt(variance * np.maximum(1, np.sqrt(surprise) / SURPRISE_SIGMAS))
        # The outer product of a vector with itself keeps the covariance exactly symmetric.
        scaled = cross / root[..., None]
        self.mean = self.mean + scaled * (innovation / root)[..., None]
        self.covariance = self.covariance - scaled[..., :, None] * scaled[..., None, :]
        return variance, surprise

    def weigh_innovations(self, variance: Array, surprise: Array, reward: Array) -> None:
        """Weigh by what `correct` returned. `reward` (cells,) scales that of being narrow."""
        misfit = reward[:, None] * np.log(variance)
        misfit += (TAIL_DEGREES + 1) * np.log1p(surprise / TAIL_DEGREES)
        misfit -= misfit.min(axis=1, keepdims=True)
        self.reweigh(np.exp(-0.5 * EVIDENCE_SHARE * misfit))

    def least(self, values: Array) -> Array:
        """(cells,): the least value among the hypotheses that still count."""
        least: Array = np.where(self.weight > UNLIKELY_WEIGHT, values, np.inf).min(axis=1)
        return least

    def reweigh(self, likelihood: Array) -> None:
        self._weigh(self.weight * likelihood)

    def centre(self) -> Array:
        """(cells, states): a blend whose SOC is near the median, which has the least mean error.

        Unlike the mean, it is not dragged away from a likely hypothesis by a far, unlikely one.
        These are Weiszfeld's iterations on Σ weight·√(variance + distance²).
        """
        shares, soc, variance = self.weight, self.mean[..., 0], self.covariance[..., 0, 0]
        for _ in range(MEDIAN_ITERATIONS if shares.shape[1] > 1 else 0):
            distance = soc - np.vecdot(shares, soc)[:, None]
            shares = self.weight / np.sqrt(variance + distance * distance)
            shares /= shares.sum(axis=1, keepdims=True)
        return _blend(shares, self.mean)

    def spread_about(self, centre: Array) -> Array:
        """The expected outer product of the error, if `centre` (cells, states) is reported."""
        distance = self.mean - centre[:, None]
        each = self.covariance + distance[..., :, None] * distance[..., None, :]
        spread: Array = (each * self.weight[..., None, None]).sum(axis=1)
        return spread

    def reported_spread(self, centre: Array) -> Array:
        """`spread_about`, with a σ of SOC in which far, unlikely hypotheses count for less."""
        spread = self.spread_about(centre)
        squares = self.covariance[..., 0, 0] + (self.mean[..., 0] - centre[:, :1]) ** 2
        sigma = np.vecdot(self.weight, squares ** (SIGMA_NORM / 2)) ** (1 / SIGMA_NORM)
        factor = (np.minimum(sigma, MOST_SIGMA) / np.sqrt(spread[:, 0, 0]))[:, None]
        spread[:, 0] *= factor
        spread[:, :, 0] *= factor
        return spread

    def collapsed(self) -> "Mixture":
        """One Gaussian for each cell, with the same mean and covariance."""
        centre = _blend(self.weight, self.mean)
        return Mixture(
            np.ones((len(centre), 1)), centre[:, None], self.spread_about(centre)[:, None]
        )

    def joined(self, other: "Mixture", share: Array) -> "Mixture":
        """Both sets of hypotheses, with `share` (cells,) of the weight on the other's."""
        weights = self.weight * (1 - share[:, None]), other.weight * share[:, None]
        return Mixture(
            np.concatenate(weights, axis=1),
            np.concatenate([self.mean, other.mean], axis=1),
            np.concatenate([self.covariance, other.covariance], axis=1),
        )

    def merge_alike(self, telling: list[int]) -> None:
        """Merge pairs that differ little in the `telling` states (Runnalls, 2007)."""
        cost = self._merge_costs(telling)
        rows = np.arange(cost.shape[1])
        partner = cost.argmin(axis=2)
        mutual = (np.take_along_axis(partner, partner, axis=1) == rows) & (partner > rows)
        cell, kept = np.nonzero(mutual & (cost.min(axis=2) < MERGE_COST))
        if len(cell):
            gone = partner[cell, kept]
            pair = cell[:, None], np.column_stack([kept, gone])
            total = self.weight[pair].sum(axis=1, keepdims=True)
            one = Mixture(self.weight[pair] / total, self.mean[pair], self.covariance[pair])
            one = one.collapsed()
            self.mean[cell, kept] = one.mean[:, 0]
            self.covariance[cell, kept] = one.covariance[:, 0]
            self.weight[cell, kept], self.weight[cell, gone] = total[:, 0], 0.0

    def prune(self, most: int | None = None) -> None:
        """Drop the hypotheses that no longer count, and any beyond the `most` likely."""
        alive = self.weight > NEGLIGIBLE_WEIGHT
        count = min(int(alive.sum(axis=1).max()), most or alive.shape[1])
        if count < alive.shape[1]:
            rows = np.arange(len(alive))[:, None], np.argsort(-self.weight, axis=1)[:, :count]
            self.mean, self.covariance = self.mean[rows], self.covariance[rows]
            self._weigh(self.weight[rows])

    def check(self) -> None:
        """Raises ValueError unless this can be a mixture."""
        variances = self.covariance.diagonal(axis1=2, axis2=3)
        if self.weight.min() < 0 or variances.min() <= 0 or not np.allclose(self.weight.sum(1), 1):
            raise ValueError("the weights or the variances are impossible")

    def _weigh(self, weight: Array) -> None:
        self.weight = weight / weight.sum(axis=1, keepdims=True)

    def _merge_costs(self, telling: list[int]) -> Array:
        """(cells, hypotheses, hypotheses): nats lost per unit of the pair's weight."""
        alive = self.weight > 0
        weight = np.where(alive, self.weight, 1.0)
        share = weight[:, :, None] / (weight[:, :, None] + weight[:, None, :])
        other = share.swapaxes(1, 2)
        cost = np.zeros_like(share)
        for state in telling:
            mean, variance = self.mean[..., state], self.covariance[..., state, state]
            gap = mean[:, :, None] - mean[:, None, :]
            own, own_log = share * variance[:, :, None], share * np.log(variance)[:, :, None]
            merged = own + own.swapaxes(1, 2) + share * other * gap * gap
            cost += 0.5 * (np.log(merged) - (own_log + own_log.swapaxes(1, 2)))
        distinct = ~np.eye(alive.shape[1], dtype=bool)
        return np.where(alive[:, :, None] & alive[:, None, :] & distinct, cost, np.inf)


def _blend(shares: Array, values: Array) -> Array:
    """(cells, hypotheses) and (cells, hypotheses, n) to (cells, n)."""
    blended: Array = (shares[:, None, :] @ values)[:, 0]
    return blended


def diagonals(matrices: Array) -> Array:
    """A writable view of the diagonal of each matrix."""
    view: Array = np.einsum("...ii->...i", matrices)
    return view

"""A weighted sum of Gaussians (Alspach and Sorenson, 1972).

One Gaussian cannot say "either 40% or 80%", nor "a good sensor, or else a very bad one". A sum
can. Hypotheses that grow wide in SOC are split, those of one kind that come to agree are merged,
and those that the voltage refutes are dropped.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array
from bmsd.filters.augmented.states import GAIN, PUBLISHED, SOC

SPACING_SOC = 0.05
"""Of the grid on which hypotheses are split and merged."""
NEGLIGIBLE_WEIGHT = 1e-5
LEAST_KIND_WEIGHT = 0.002
TAIL_DEGREES = 5.0
"""Innovations are weighed as Student's t: one surprise must not decide between hypotheses."""
SURPRISE_SIGMAS = 3.0
"""A larger innovation moves the state no further than one of this size."""

_GRID = np.arange(SPACING_SOC / 2, 1, SPACING_SOC)
# A standard normal as nine narrow ones, each as wide as half their spacing.
_NODE_VARIANCE = 0.35**2
NODES = np.linspace(-2.8, 2.8, 9)
_NODE_WEIGHTS = np.exp(-0.5 * NODES**2 / (1 - _NODE_VARIANCE))
_NODE_WEIGHTS /= _NODE_WEIGHTS.sum()
NODES *= np.sqrt((1 - _NODE_VARIANCE) / (_NODE_WEIGHTS @ NODES**2))
# A standard normal as points, for quantiles.
_POINTS = np.linspace(-3, 3, 25)
_POINT_WEIGHTS = np.exp(-0.5 * _POINTS**2) / np.exp(-0.5 * _POINTS**2).sum()
_TWO_SIGMA_SHARE = 0.9545


class Noise(NamedTuple):
    """A window's variance."""

    plain: float
    tempered: float
    """Larger, as far as the window repeats what was seen before."""
    weight: float = 1.0
    """The power of the likelihood. At rest it would favour wherever the curve is flattest."""


@dataclass
class Mixture:
    weight: Array
    """(hypotheses,), summing to 1."""
    kind: Array
    """(hypotheses,): the row of the priors that each descends from."""
    mean: Array
    """(hypotheses, states)."""
    covariance: Array
    """(hypotheses, states, states)."""

    def nodes(self, direction: Array) -> tuple[Array, Array]:
        """Each hypothesis as narrow ones along `direction · state`.

        Returns that quantity's σ, (hypotheses,), and the state's change for one σ of it.
        """
        cross = np.matvec(self.covariance, direction)
        sigma = np.sqrt(np.vecdot(direction, cross))
        return sigma, cross / sigma[:, None]

    def correct_nodes(
        self, axis: Array, jacobian: Array, innovation: Array, noise: Noise, held: float
    ) -> float:
        """A Kalman update at each node, whose results become one Gaussian again.

        `axis` is from `nodes`; the rest is (hypotheses, nodes, ...). Returns the least squared
        innovation in σ², had the window been all news.
        """
        along = axis[:, None]
        narrow = along.mT * ((_NODE_VARIANCE - 1) * along)
        narrow += self.covariance
        cross = jacobian @ narrow
        expected, squared = np.vecdot(jacobian, cross), innovation * innovation
        variance = expected + noise.tempered
        surprise = squared / variance
        weight = _NODE_WEIGHTS * _student(surprise) / variance ** (noise.weight / 2)
        likelihood = weight.sum(axis=1)
        weight /= likelihood[:, None]

        root = np.sqrt(variance * np.maximum(1, np.sqrt(surprise) / SURPRISE_SIGMAS))
        gained = cross / root[..., None]
        moved = NODES[:, None] * along + gained * (innovation / root)[..., None]
        shift = np.vecmat(weight, moved)
        root_weight = np.sqrt(weight)[..., None]
        spread, gained = (moved - shift[:, None]) * root_weight, gained * root_weight
        narrow += np.concatenate((spread, -gained), 1).mT @ np.concatenate((spread, gained), 1)
        self._take(shift, narrow, held)
        self.reweigh(likelihood**noise.weight)
        return float(self.weight @ (squared / (expected + noise.plain)).min(axis=1))

    def correct(
        self, jacobian: Array, innovation: Array, noise_variance: Array | float, held: float = 0.0
    ) -> None:
        """The Kalman update for one linear measurement."""
        cross = np.matvec(self.covariance, jacobian)
        root = np.sqrt(np.vecdot(jacobian, cross) + noise_variance)
        gained = cross / root[:, None]
        covariance = self.covariance - gained[:, :, None] * gained[:, None]
        self._take(gained * (innovation / root)[:, None], covariance, held)

    def _take(self, shift: Array, covariance: Array, held: float) -> None:
        """Brink's partial update (2017): the gain forgoes the share `held` of it."""
        shift[:, GAIN] *= 1 - held
        learned = np.maximum(self.covariance[:, GAIN, GAIN] - covariance[:, GAIN, GAIN], 0.0)
        covariance[:, GAIN, GAIN] += held**2 * learned
        self.mean, self.covariance = self.mean + shift, covariance

    def weigh(self, surprise: Array) -> None:
        self.reweigh(_student(surprise))

    def reweigh(self, likelihood: Array) -> None:
        weight = self.weight * likelihood
        self.weight = weight / weight.sum()

    def keep_kinds(self) -> None:
        """No kind is refuted for good: the same misfit, seen daily, is not that much evidence."""
        kinds = self.kind.astype(int)
        each = np.bincount(kinds, self.weight)[kinds]
        self.reweigh(np.maximum(LEAST_KIND_WEIGHT / each, 1.0))

    def soc_and_sigma(self) -> tuple[float, float]:
        """The median, which has the least mean error, and half the band that holds 95%."""
        sigma = np.sqrt(self.covariance[:, SOC, SOC])
        points = (self.mean[:, SOC, None] + sigma[:, None] * _POINTS).ravel()
        weights = (self.weight[:, None] * _POINT_WEIGHTS).ravel()
        soc = _quantile(points, weights, 0.5)
        return soc, _quantile(np.abs(points - soc), weights, _TWO_SIGMA_SHARE) / 2

    def moments(self, states: slice = PUBLISHED) -> tuple[Array, Array]:
        mean = self.weight @ self.mean[:, states]
        distance = self.mean[:, states] - mean
        within = np.vecmat(self.weight, self.covariance[:, states, states].swapaxes(0, 1))
        return mean, within + (distance.T * self.weight) @ distance

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """Both sets of hypotheses, with `share` of the weight on the other's."""
        return Mixture(
            np.concatenate([self.weight * (1 - share), other.weight * share]),
            np.concatenate([self.kind, other.kind]),
            np.concatenate([self.mean, other.mean]),
            np.concatenate([self.covariance, other.covariance]),
        )

    def subset(self, rows: np.ndarray) -> "Mixture":
        return Mixture(self.weight[rows], self.kind[rows], self.mean[rows], self.covariance[rows])

    def regrouped(self) -> "Mixture":
        """At most one hypothesis of each kind in each step of the grid, and none wider than it."""
        mixture = self
        if self.weight.min() < NEGLIGIBLE_WEIGHT:
            mixture = self.subset(self.weight >= NEGLIGIBLE_WEIGHT)
        wide = mixture.covariance[:, SOC, SOC] > SPACING_SOC**2
        if wide.any():
            share = float(mixture.weight @ wide)
            narrow, split = mixture.subset(~wide), mixture.subset(wide).split()
            narrow.weight = narrow.weight / max(1 - share, NEGLIGIBLE_WEIGHT)
            mixture = narrow.joined(split, share)
        steps = np.minimum(np.maximum(mixture.mean[:, SOC] // SPACING_SOC, 0), len(_GRID) - 1)
        return mixture.merged(mixture.kind * len(_GRID) + steps)

    def split(self) -> "Mixture":
        """Each hypothesis again at each SOC of the grid, as far as it reaches there."""
        variance = self.covariance[:, SOC, SOC]
        between = variance - (SPACING_SOC / 2) ** 2
        distance = _GRID - np.clip(self.mean[:, SOC, None], 0, 1)
        odds = np.exp(-0.5 * distance**2 / between[:, None])
        weight = odds * (self.weight / odds.sum(axis=1))[:, None] / self.weight.sum()
        rows, steps = (weight > NEGLIGIBLE_WEIGHT / len(_GRID)).nonzero()
        slope = self.covariance[:, SOC] / variance[:, None]
        narrow = self.covariance - between[:, None, None] * (slope[:, :, None] * slope[:, None])
        mean = self.mean[rows] + slope[rows] * (_GRID[steps] - self.mean[rows, SOC])[:, None]
        return Mixture(weight[rows, steps], self.kind[rows], mean, narrow[rows])

    def merged(self, keys: Array) -> "Mixture":
        """One Gaussian, with their mean and covariance, for the hypotheses that share a key."""
        if len(set(keys.tolist())) == len(keys):
            return self
        _, first, group = np.unique(keys, return_index=True, return_inverse=True)
        shares = (group == np.arange(len(first))[:, None]) * self.weight
        weight = shares.sum(axis=1)
        shares /= weight[:, None]
        mean = shares @ self.mean
        # Most hypotheses stay alone, and keep their covariance.
        is_shared = np.bincount(group) > 1
        members = is_shared[group]
        distance = (self.mean - mean[group])[members]
        each = self.covariance[members]
        each += distance[:, :, None] * distance[:, None]
        covariance = self.covariance[first]
        covariance[is_shared] = np.tensordot(shares[is_shared][:, members], each, 1)
        return Mixture(weight / weight.sum(), self.kind[first], mean, covariance)


def diagonals(matrices: Array) -> Array:
    """A writable view of the diagonal of each matrix."""
    view: Array = np.einsum("...ii->...i", matrices)
    return view


def _student(surprise: Array) -> Array:
    density: Array = (1 + surprise / TAIL_DEGREES) ** (-(TAIL_DEGREES + 1) / 2)
    return density


def _quantile(points: Array, weights: Array, share: float) -> float:
    """A mean over the nearby shares, so that it does not jump when two points change places."""
    order, reach = points.argsort(), (1 - share) / 5
    below = np.minimum(np.maximum(weights[order].cumsum() - share + reach, 0.0), 2 * reach)
    below[1:] = below[1:] - below[:-1]
    return float(below @ points[order]) / (2 * reach)

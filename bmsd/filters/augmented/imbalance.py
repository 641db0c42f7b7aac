"""How each cell differs from the median one: a small Kalman filter for each (Plett, 2009).

    cell's SOC = soc + lead_at_full − (1 − soc)·extra_gain

The cells share a current sensor and a curve, so the mixture is needed only once.
"""

from dataclasses import dataclass

import numpy as np

from bmsd.cell.interface import Array

LEAD, EXTRA_GAIN, EXTRA_RESISTANCE, TAP_OFFSET = range(4)
PRIOR = np.diag(np.square([0.02, 0.015, 0.15, 0.003]))
RENEWAL = 10.0
"""Balancers work this many times faster than batteries age."""


@dataclass
class Imbalance:
    mean: Array
    """(cells, 4)."""
    covariance: Array

    @classmethod
    def unknown(cls, cells: int) -> "Imbalance":
        return cls(np.zeros((cells, len(PRIOR))), np.tile(PRIOR * (cells > 1), (cells, 1, 1)))

    def leads(self, soc: float) -> tuple[Array, Array]:
        """How far each cell's SOC is above `soc`, and the variance of that."""
        jacobian = np.array([1.0, soc - 1, 0.0, 0.0])
        return self.mean @ jacobian, self.covariance @ jacobian @ jacobian

    def pack_range(self) -> tuple[float, float]:
        """The median cell's SOC when the first cell is empty, and its way until one is full."""
        lead, gain = self.mean[:, LEAD], 1 + self.mean[:, EXTRA_GAIN]
        empty = 1 - float(((1 + lead) / gain).min())
        return empty, max(1 - float((lead / gain).max()) - empty, 0.01)

    def correct(
        self, soc: float, above_v: Array, slopes_v: Array, load_v: float, noise_variance: float
    ) -> None:
        """`slopes_v` is (2, cells): two readings of the curve's slope on the way to each cell."""
        slope_v = slopes_v.min(axis=0)
        jacobian = np.ones_like(self.mean)
        jacobian[:, LEAD], jacobian[:, EXTRA_GAIN] = slope_v, slope_v * (soc - 1)
        jacobian[:, EXTRA_RESISTANCE] = load_v
        innovation_v = above_v - np.vecdot(jacobian, self.mean)
        noise = noise_variance + (above_v * (1 - slope_v / slopes_v.max(axis=0))) ** 2
        # A few cells are far worse than the prior allows.
        expected = np.vecdot(jacobian, np.matvec(self.covariance, jacobian))
        widening = np.maximum((innovation_v**2 / 9 - noise) / expected, 1.0)
        covariance = self.covariance * widening[:, None, None]
        root = np.sqrt(expected * widening + noise)
        gained = np.matvec(covariance, jacobian) / root[:, None]
        self.mean = np.clip(self.mean + gained * (innovation_v / root)[:, None], -0.9, 0.9)
        self.covariance = covariance - gained[:, :, None] * gained[:, None]

    def confine(self, soc: float, cell: int, lowest: float, highest: float) -> None:
        cell_soc = soc + self.leads(soc)[0].item(cell)
        self.mean[cell, LEAD] += min(max(cell_soc, lowest), highest) - cell_soc

    def forget(self, share: float) -> None:
        self.covariance = self.covariance + min(RENEWAL * share, 1.0) * PRIOR

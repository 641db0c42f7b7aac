"""How each cell differs from the median one: a small Kalman filter for each (Plett, 2009).

    cell's SOC = soc + lead_at_full − (1 − soc)·extra_gain

The cells share a current sensor and a curve, so the mixture is needed only once.
"""

import statistics
from dataclasses import dataclass

import numpy as np

from bmsd.cell.interface import Array
from bmsd.filters.augmented.landmarks import Bounds
from bmsd.filters.augmented.mixture import SURPRISE_SIGMAS, diagonals
from bmsd.filters.augmented.voltage import WHITE_V, Equation

LEAD, EXTRA_GAIN, EXTRA_RESISTANCE, TAP_OFFSET = range(4)
PRIOR = np.diag(np.square([0.02, 0.01, 0.15, 0.003]))
WIDEST = np.square([0.1, 0.05, 1.0, 0.01])
"""A few cells are far worse than the prior allows. A surprise widens it this far."""
KNEE_ERROR_SOC = 0.001
"""Cells differ in the shape of their knees."""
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
        if len(self.mean) == 1:
            return 0.0, 1.0
        lead, gain = self.mean[:, LEAD], 1 + self.mean[:, EXTRA_GAIN]
        empty = 1 - float(((1 + lead) / gain).min())
        return empty, max(1 - float((lead / gain).max()) - empty, 0.01)

    def correct(
        self, soc: float, cells_v: Array, load_v: float, equation: Equation, news: float
    ) -> None:
        middle_v = statistics.median(cells_v.tolist())
        above_v, places, ocv_v = cells_v - middle_v, equation.places, equation.ocv_v
        # The slope on the way to each cell: from the estimate, and from the voltage alone.
        bases_v = np.array([[np.interp(soc, places, ocv_v)], [middle_v - load_v]])
        step_v = np.copysign(np.maximum(np.abs(above_v), WHITE_V), above_v)
        way = np.interp(bases_v + step_v, ocv_v, places) - np.interp(bases_v, ocv_v, places)
        slopes_v = np.abs(step_v) / np.maximum(np.abs(way), 1e-6)
        slope_v = slopes_v.min(axis=0)
        jacobian = np.ones_like(self.mean)
        jacobian[:, LEAD], jacobian[:, EXTRA_GAIN] = slope_v, slope_v * (soc - 1)
        jacobian[:, EXTRA_RESISTANCE] = load_v
        innovation_v = above_v - np.vecdot(jacobian, self.mean)
        noise = WHITE_V**2 / news + (above_v * (1 - slope_v / slopes_v.max(axis=0))) ** 2
        noise += (KNEE_ERROR_SOC * slope_v) ** 2
        expected = np.vecdot(jacobian, np.matvec(self.covariance, jacobian))
        least = (innovation_v / SURPRISE_SIGMAS) ** 2
        room = WIDEST / diagonals(self.covariance)
        scale = np.sqrt(np.maximum(np.minimum(((least - noise) / expected)[:, None], room), 1.0))
        covariance = self.covariance * (scale[:, :, None] * scale[:, None])
        cross = np.matvec(covariance, jacobian)
        root = np.sqrt(np.maximum(np.vecdot(jacobian, cross) + noise, least))
        gained = cross / root[:, None]
        self.mean = np.clip(self.mean + gained * (innovation_v / root)[:, None], -0.9, 0.9)
        self.covariance = covariance - gained[:, :, None] * gained[:, None]

    def confine(self, soc: float, cells_v: Array, bounds: Bounds) -> None:
        socs, fullest, emptiest = soc + self.leads(soc)[0], cells_v.argmax(), cells_v.argmin()
        moved = np.zeros(len(socs))
        moved[fullest] += max(bounds.lowest - socs[fullest], 0.0)
        moved[emptiest] += min(bounds.highest - socs[emptiest], 0.0)
        self.mean[:, LEAD] += moved
        # The median cell may be the one that is off, and the next voltage must be able to say so.
        self.covariance[:, LEAD, LEAD] += moved * moved

    def forget(self, share: float) -> None:
        self.covariance = self.covariance + min(RENEWAL * share, 1.0) * PRIOR

"""Bounds on the SOC at the ends of the curve, which no other state can explain away.

They rest on the cell file's own curve and on the overpotential, and on nothing else learned.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsd.cell.parameters import Cell
from bmsd.filters.augmented import states
from bmsd.filters.augmented.mixture import SURPRISE_SIGMAS, Mixture
from bmsd.filters.augmented.states import LEARNED, OHMIC, SIZE, SOC
from bmsd.filters.augmented.voltage import Equation

NEARLY_EMPTY_SOC, NEARLY_FULL_SOC, KNEE_V = 0.15, 0.9, 0.055
"""A bound needs a voltage at rest this far beyond the curve's at either SOC."""
MARGIN_V = 0.03
"""Hysteresis and a sensor's error together."""
BOUND_SIGMA = 0.005
GLITCH_ODDS = 0.01
"""That the count was right, and the reading that contradicts it was not."""


class Bounds(NamedTuple):
    lowest: float = -10.0
    highest: float = 1.0


def knee_v(equation: Equation) -> float:
    """Above this voltage at rest, a cell is nearly full."""
    return equation.ocv_v.item(equation.places.searchsorted(NEARLY_FULL_SOC)) + KNEE_V


def soc_bounds(
    cell: Cell, equation: Equation, mixture: Mixture, climb_v: float, low_v: float, high_v: float
) -> Bounds:
    """The least SOC of a cell at `high_v`, and the greatest of one at `low_v`.

    `climb_v` is how far the voltage has just risen with no more load. It shows the knee where a
    charge ends too soon for the level to.
    """
    places, ocv_v, top_v = equation.places, equation.ocv_v, knee_v(equation)
    empty, full = places.searchsorted([NEARLY_EMPTY_SOC, NEARLY_FULL_SOC]).tolist()
    lowest, highest = Bounds()

    def most_load_v(row: int, side: int, sigmas: float, errors: list[int]) -> float:
        doubt = np.zeros(SIZE)
        doubt[states.LOAD + errors] = equation.table[row, states.LOAD + errors]
        sigma_v = math.sqrt(mixture.weight @ (mixture.covariance @ doubt @ doubt))
        load_v = equation.overpotential_v(mixture.weight @ mixture.mean, row)
        return max(side * load_v, 0.0) + sigmas * sigma_v

    if high_v > top_v:
        rest_v = high_v - most_load_v(full, +1, 1, [])
        if rest_v + min(max(climb_v, 0.0), KNEE_V / 2) > top_v:
            lowest = min(np.interp(rest_v - MARGIN_V, ocv_v, places), 1.0)
            lowest -= max(equation.depletion_soc, 0.0)
        # At the charge voltage, only the current that still flows says how far full is.
        scale = 1 + max(float(mixture.weight @ mixture.mean[:, OHMIC]), 0.0)
        rest_v = np.interp(1.0, places, ocv_v) - 3 * scale * max(equation.table[full, OHMIC], 0.0)
        if high_v > cell.max_v - MARGIN_V and rest_v > top_v:
            lowest = max(lowest, np.interp(rest_v, ocv_v, places))
    if low_v < ocv_v[empty] - KNEE_V:
        # A fitted cell may give out early under load. A preset's capacity ends where it does.
        errors = [] if cell.preset else [states.OHMIC_ERROR, states.POLARISATION_ERROR]
        if (rest_v := low_v + most_load_v(empty, -1, 2, errors)) < ocv_v[empty] - KNEE_V:
            stranded = -min(equation.depletion_soc, 0.0) * (0.5 if cell.preset else 2.0)
            highest = max(np.interp(rest_v + MARGIN_V, ocv_v, places), 0.0) + stranded + 0.02
            lowest = 0.0 if cell.preset and lowest < 0 else lowest
    return Bounds(float(lowest), float(highest))


def confined(mixture: Mixture, bounds: Bounds, priors: Mixture, held: float) -> Mixture:
    """No hypothesis lies outside the bounds, or is wider than they are."""
    lowest, highest = bounds
    soc, variance = mixture.mean[:, SOC], mixture.covariance[:, SOC, SOC]
    innovation = np.minimum(np.maximum(soc, lowest), highest) - soc
    noise = BOUND_SIGMA**2 + (highest - lowest) ** 2 / 12 * (innovation == 0)
    applies = (innovation != 0) | (variance > noise)
    if not applies.any():
        return mixture
    surprise = innovation**2 / (variance + BOUND_SIGMA**2)
    mixture.weigh(surprise)
    miscounted = surprise > SURPRISE_SIGMAS**2
    unmoved = mixture.subset(miscounted)
    variance += miscounted * innovation**2
    mixture.correct(np.outer(applies, np.arange(SIZE) == SOC), innovation, noise, held)
    if not miscounted.any():
        return mixture
    # What was learned with a wrong count is given back, the more the further off it was.
    mean, covariance = priors.moments(LEARNED)
    share = SURPRISE_SIGMAS / np.sqrt(np.maximum(surprise, SURPRISE_SIGMAS**2))[:, None]
    kept = np.ones_like(mixture.mean)
    kept[:, LEARNED] = share
    mixture.mean *= kept
    mixture.mean[:, LEARNED] += (1 - share) * mean
    mixture.covariance *= kept[:, :, None] * kept[:, None]
    mixture.covariance[:, LEARNED, LEARNED] += (1 - share**2)[:, None] * covariance
    return mixture.joined(unmoved, GLITCH_ODDS)

"""Bounds on the SOC at the ends of the curve, which no other state can explain away.

They rest on the cell file's own curve and on the overpotential, and on nothing else learned.
"""

import numpy as np

from bmsd.cell.interface import Array
from bmsd.filters.augmented.mixture import Mixture
from bmsd.filters.augmented.states import (
    EARLIER_CURRENT,
    EARLIER_LIKENESS,
    LEARNED,
    OHMIC,
    OHMIC_ERROR,
    POLARISATION,
    POLARISATION_ERROR,
    SIZE,
    SLOW,
    SOC,
)
from bmsd.filters.augmented.voltage import Equation

NEARLY_EMPTY_SOC, NEARLY_FULL_SOC = 0.15, 0.9
MARGIN_V = 0.045
"""Hysteresis and a sensor's error together."""
EMPTY_SLACK_SOC = 0.03
BOUND_SIGMA = 0.005
MISCOUNT_SIGMAS = 3.0
"""A hypothesis this far outside has lost count, and what it learned meanwhile is in doubt."""

_LOAD = np.zeros(SIZE)
_LOAD[[OHMIC, POLARISATION, SLOW, EARLIER_CURRENT, EARLIER_LIKENESS]] = 1.0
_LOAD_DOUBT = _LOAD.copy()
_LOAD_DOUBT[[OHMIC_ERROR, POLARISATION_ERROR]] = 1.0


def overpotential_v(equation: Equation, state: Array, row: int) -> float:
    terms = equation.table[row, :SIZE]
    return float(terms[OHMIC] + terms[POLARISATION] + state @ (terms * _LOAD))


def soc_bounds(
    equation: Equation, mixture: Mixture, low_v: float, high_v: float
) -> tuple[float, float]:
    """The least SOC of a cell at `high_v`, and the greatest of one at `low_v`."""
    places, ocv_v = equation.places, equation.ocv_v
    empty, full = places.searchsorted([NEARLY_EMPTY_SOC, NEARLY_FULL_SOC]).tolist()

    def rest_v(measured_v: float, row: int, side: int) -> float:
        """The voltage at rest, as far towards the middle of the curve as it can be."""
        load_v = overpotential_v(equation, mixture.weight @ mixture.mean, row)
        doubt = equation.table[row, :SIZE] * _LOAD_DOUBT
        sigma_v = float(mixture.weight @ (mixture.covariance @ doubt @ doubt)) ** 0.5
        return float(measured_v - side * (max(side * load_v, 0.0) + 2 * sigma_v + MARGIN_V))

    lowest, highest = -BOUND_SIGMA, 1 + BOUND_SIGMA
    if high_v > ocv_v[full] + MARGIN_V and (high_v := rest_v(high_v, full, +1)) > ocv_v[full]:
        lowest = min(float(np.interp(high_v, ocv_v, places)), 1.0) - max(equation.depletion_soc, 0)
    if low_v < ocv_v[empty] - MARGIN_V and (low_v := rest_v(low_v, empty, -1)) < ocv_v[empty]:
        highest = max(float(np.interp(low_v, ocv_v, places)), 0.0) + EMPTY_SLACK_SOC
        highest -= 2 * min(equation.depletion_soc, 0)
    return lowest, highest


def confine(mixture: Mixture, lowest: float, highest: float, learned_prior: Array) -> None:
    """Bring each hypothesis that lies outside the bounds to the nearer one."""
    soc = mixture.mean[:, SOC]
    if lowest <= soc.min() and soc.max() <= highest:
        return
    innovation = np.minimum(np.maximum(soc, lowest), highest) - soc
    outside = np.abs(innovation) > BOUND_SIGMA / 10
    variance = mixture.covariance[:, SOC, SOC]
    surprise = innovation**2 / (variance + BOUND_SIGMA**2)
    miscounted = surprise > MISCOUNT_SIGMAS**2
    variance += miscounted * innovation**2
    jacobian = np.zeros_like(mixture.mean)
    jacobian[:, SOC] = outside
    mixture.correct(jacobian, innovation, BOUND_SIGMA**2)
    mixture.weigh(surprise)
    mixture.covariance[miscounted, LEARNED, LEARNED] += learned_prior / 2

"""How far a cell's model can be trusted.

A model's error is not white: it lasts, so averaging does not remove it. Here it is a sum of five
Gauss-Markov processes, each with a size that follows what the cell is doing. `bmsd fit` learns
the sizes, and the `augmented` filter carries the processes as states.
"""

import numpy as np
from pydantic import Field

from bmsd.cell.interface import Array
from bmsd.settings import Settings

WINDOW_S = 60.0
"""Errors are those of means over this time. Faster detail says more of the model than of SOC."""
SLOW_BRANCH_S = 10.0
"""From this time constant on, a branch counts as polarisation; below it, as ohmic."""
ACTIVITY_S = 1000.0
"""How long the error of a load lingers in the cell."""

ERROR_NAMES = ("ocv_error", "shift_error", "ohmic_error", "polarisation_error", "lingering_error")
_MEMORY_SOC = np.array([0.2, 0.1, 0.15, 0.08, 0.1])
_MEMORY_S = np.array([5 * 86400, 5 * 86400, 86400, 86400, 1500.0])
_NEAR_EMPTY_SOC, _NEAR_FULL_SOC = 0.1, 0.04
_WARM_C, _GROWTH_PER_K_COLDER = 25.0, 0.012


class Noise(Settings):
    """Standard deviations, for one cell."""

    voltage_v: float = Field(0.005, gt=0, le=1)
    """The part of the voltage error that changes from one second to the next."""
    slow_voltage_v: float = Field(0.005, gt=0, le=1)
    """The error of the voltage at rest."""
    soc_shift: float = Field(0.006, gt=0, le=1)
    """The error of the OCV curve along its SOC axis, which counts where the curve is steep."""
    resistance_fraction: float = Field(0.05, gt=0, le=10)
    """The error of the resistances that act within seconds, as a fraction of them."""
    polarisation_fraction: float = Field(0.15, ge=0, le=10)
    """The error of the slower resistances, as a fraction of them."""
    near_empty_factor: float = Field(8.0, ge=0, le=1000)
    """By how many times the errors under load grow as the cell empties."""
    near_full_v: float = Field(0.015, ge=0, le=1)
    """What the error at rest gains at full, where the voltage sags for hours after a charge."""


def rest_error_v(slow_voltage_v: float, near_full_v: float, soc: Array | float) -> Array:
    error_v: Array = slow_voltage_v + near_full_v * np.exp(np.minimum(soc - 1, 0) / _NEAR_FULL_SOC)
    return error_v


def load_error_growth(
    near_empty_factor: float, surface_soc: Array | float, temperature_c: Array | float
) -> Array:
    """The factor on the errors under load. A cold cell's surface is empty long before its bulk."""
    growth: Array = 1 + near_empty_factor * np.exp(np.maximum(surface_soc, 0) / -_NEAR_EMPTY_SOC)
    growth *= 1 + _GROWTH_PER_K_COLDER * np.maximum(_WARM_C - temperature_c, 0)
    return growth


def lingering_load_v2(ohmic_v2: Array, polarisation_v: Array) -> Array:
    """The square of the overpotential whose error lingers: mostly that of the slow branches."""
    return 0.1 * ohmic_v2 + polarisation_v * polarisation_v


def error_memory(duration_s: Array | float, travelled_soc: Array | float) -> Array:
    """The share of each error that outlasts a step: (..., 5).

    Most errors belong to a place on the curve. They last through a rest, so a long rest is one
    piece of evidence and not thousands.
    """
    memory: Array = np.exp(-duration_s / _MEMORY_S - travelled_soc / _MEMORY_SOC)
    return memory

"""How far a cell's model can be trusted.

A model's error is not white: it lasts, so averaging does not remove it. Here it is a sum of four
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

ERROR_NAMES = ("ocv_error", "shift_error", "ohmic_error", "polarisation_error")
_MEMORY_SOC = np.array([0.2, 0.1, 0.15, 0.08])
_MEMORY_S = 86400 * np.array([5.0, 5.0, 1.0, 1.0])
_NEAR_EMPTY_SOC = 0.1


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


def load_error_growth(near_empty_factor: float, surface_soc: Array) -> Array:
    """The factor on the errors under load. A cold cell's surface is empty long before its bulk."""
    growth: Array = 1 + near_empty_factor * np.exp(np.maximum(surface_soc, 0) / -_NEAR_EMPTY_SOC)
    return growth


def error_memory(duration_s: Array | float, travelled_soc: Array | float) -> Array:
    """The share of each error that outlasts a step: (..., 4).

    The errors belong to a place on the curve. They last through a rest, so a long rest is one
    piece of evidence and not thousands.
    """
    memory: Array = np.exp(-duration_s / _MEMORY_S - travelled_soc / _MEMORY_SOC)
    return memory

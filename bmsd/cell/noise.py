"""How far a cell's model can be trusted.

A model's error is not white: it lasts, so averaging does not remove it. Here it is a sum of
Gauss-Markov processes of unit variance, each with a size that follows what the cell is doing.
`bmsd fit` learns the sizes, and the `augmented` filter carries the processes as states.
"""

from typing import NamedTuple

import numpy as np
from pydantic import Field

from bmsd.cell.interface import Array
from bmsd.settings import Settings

WINDOW_S = 10.0
"""Errors are those of means over this time. Faster detail says little about SOC."""
SLOW_BRANCH_S = 30.0
"""From this time constant on, a branch counts as polarisation."""
ACTIVITY_S = 200.0
"""How long the cell remembers having been under load."""

ERROR_NAMES = ("ocv_error", "ohmic_error", "polarisation_error", "transient_error")
_MEMORY_SOC = np.array([0.25, 0.15, 0.15, 0.05])
_MEMORY_S = np.array([5 * 86400, 86400, 86400, 100.0])
_NEAR_EMPTY_SOC = 0.1


class Noise(Settings):
    """Standard deviations, for one cell."""

    voltage_v: float = Field(0.005, gt=0, le=1)
    """The part of the voltage error that changes from one second to the next."""
    slow_voltage_v: float = Field(0.004, gt=0, le=1)
    """The error of the voltage at rest."""
    soc_shift: float = Field(0.004, ge=0, le=1)
    """The error of the OCV curve along its SOC axis, which counts where the curve is steep."""
    resistance_fraction: float = Field(0.08, gt=0, le=10)
    """The error of the resistances that act within seconds, as a fraction of them."""
    polarisation_fraction: float = Field(0.15, ge=0, le=10)
    """The error of the slower resistances, as a fraction of them."""
    transient_fraction: float = Field(0.03, ge=0, le=10)
    """The error that fades within minutes, as a fraction of the recent overpotential."""
    near_empty_factor: float = Field(5.0, ge=0, le=1000)
    """By how many times the errors under load grow as the cell empties."""


class Conditions(NamedTuple):
    """What the size of the error depends on. The arrays broadcast together."""

    soc: Array
    ocv_slope_v: Array
    ohmic_v: Array
    """The overpotential of the branches that act within seconds."""
    polarisation_v: Array
    """That of the slower ones."""
    activity_v: Array
    """The root mean square of the recent overpotential."""


def error_sizes_v(noise: Noise, conditions: Conditions) -> tuple[Array, Array]:
    """Volts per unit of each error process (..., 4), and the σ of the white remainder (...)."""
    soc, ocv_slope_v, ohmic_v, polarisation_v, activity_v = conditions
    growth = 1 + noise.near_empty_factor * np.exp(np.maximum(soc, 0) / -_NEAR_EMPTY_SOC)
    sizes_v = np.empty((*growth.shape, len(ERROR_NAMES)))
    sizes_v[..., 0] = np.hypot(noise.slow_voltage_v, noise.soc_shift * ocv_slope_v)
    sizes_v[..., 1] = noise.resistance_fraction * growth * ohmic_v
    sizes_v[..., 2] = noise.polarisation_fraction * growth * polarisation_v
    sizes_v[..., 3] = transient_v = noise.transient_fraction * growth * activity_v
    return sizes_v, 0.5 * transient_v


def error_memory(duration_s: Array | float, travelled_soc: Array | float) -> Array:
    """The share of each error that outlasts a step: (..., 4).

    Most errors belong to a place on the curve. They last through a rest, so a long rest is one
    piece of evidence and not thousands.
    """
    memory: Array = np.exp(-duration_s / _MEMORY_S - travelled_soc / _MEMORY_SOC)
    return memory

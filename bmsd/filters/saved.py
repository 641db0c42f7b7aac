"""Arrays to plain JSON values and back, with the checks that a damaged file needs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bmsd.cell.interface import Array

VERSION = 1
LARGEST_VALUE = 1e15
"""Far above anything that a filter holds, and small enough to be squared."""
ROUNDING = 1e-9


def pack(state_names: tuple[str, ...], arrays: Mapping[str, Array]) -> dict[str, Any]:
    values = {name: array.tolist() for name, array in arrays.items()}
    return {"version": VERSION, "state_names": list(state_names), **values}


def unpack(
    saved: Mapping[str, Any], state_names: tuple[str, ...], like: Mapping[str, Array]
) -> dict[str, Array]:
    """The saved arrays, which must have the names and shapes of `like`."""
    if saved["version"] != VERSION:
        raise ValueError(f"the filter's state has version {saved['version']!r}, not {VERSION}")
    if list(saved["state_names"]) != list(state_names):
        raise ValueError(f"the saved states are not {', '.join(state_names)}")
    return {name: _read(name, saved[name], array.shape) for name, array in like.items()}


def _read(name: str, values: Any, shape: tuple[int, ...]) -> Array:
    array = np.array(values)
    if array.dtype.kind not in "fi" or array.shape != shape:
        raise ValueError(f"the saved {name} is not an array of numbers with the shape {shape}")
    array = array.astype(np.float64)
    if not np.all(np.abs(array) <= LARGEST_VALUE):
        raise ValueError(f"the saved {name} is out of range")
    return array


def check_estimate(state: Array, covariance: Array) -> None:
    """Raises ValueError unless a filter could have held this state and covariance."""
    if np.any((state[..., 0] < 0) | (state[..., 0] > 1)):
        raise ValueError("the saved SOC is outside 0 to 1")
    if np.any((covariance[..., 0, 0] <= 0) | (covariance[..., 0, 0] > 1)):
        raise ValueError("the variance of the saved SOC is outside 0 to 1")
    check_covariance(covariance)


def check_covariance(covariance: Array) -> None:
    """Raises ValueError unless each matrix is symmetric and has no negative direction."""
    variance = np.diagonal(covariance, axis1=-2, axis2=-1)
    if np.any(variance < 0):
        raise ValueError("the saved covariance has a negative variance")
    sigma = np.sqrt(variance) + ROUNDING
    correlation = covariance / (sigma[..., None] * sigma[..., None, :])
    if not np.allclose(correlation, correlation.mT, atol=1e-6):
        raise ValueError("the saved covariance is not symmetric")
    if np.linalg.eigvalsh(correlation).min() < -1e-6:
        raise ValueError("the saved covariance is negative in some direction")

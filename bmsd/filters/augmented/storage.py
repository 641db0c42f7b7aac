"""Dataclasses of numbers and arrays, as plain JSON values and back, exactly."""

import base64
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bmsd.cell.interface import Array
from bmsd.filters.augmented.mixture import Mixture, diagonals
from bmsd.filters.augmented.states import GAIN, OFFSET, OHMIC, POLARISATION
from bmsd.filters.saved import LARGEST_VALUE

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Part = TypeVar("Part", bound="DataclassInstance")
VERSION = 2
_KEPT_FROM_VERSION_1 = [OFFSET, GAIN, OHMIC, POLARISATION]


def dump(part: "DataclassInstance") -> dict[str, Any]:
    """Arrays are packed, and covariances halved: as text they would wear a Pi's flash."""
    values = {field.name: getattr(part, field.name) for field in fields(part)}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            kept = value[..., *np.triu_indices(value.shape[-1])] if name == "covariance" else value
            values[name] = base64.b64encode(kept.astype("<f8").tobytes()).decode()
    return values


def load(like: Part, saved: Mapping[str, Any], rows: int | None = None) -> Part:
    """A part shaped as `like`, or with `rows` rows. Raises ValueError, KeyError or TypeError."""
    values = {field.name: saved[field.name] for field in fields(like)}
    for name, value in values.items():
        if isinstance(example := getattr(like, name), np.ndarray):
            shape = (len(example) if rows is None else rows, *example.shape[1:])
            values[name] = value = _unpack(value, shape, symmetric=name == "covariance")
        if not np.all(abs(value) < LARGEST_VALUE**2):
            raise ValueError(f"{name} is out of range")
    return type(like)(**values)


def from_version_1(saved: Mapping[str, Any], kinds: Mixture, cells: int) -> tuple[Mixture, Array]:
    """Version 1 held a mixture for each cell, with these states eleven from the end.

    Returns the priors, moved to what it had learned, and each cell's gain over the mean one.
    """
    rows = cells, saved["hypotheses"]
    weight = _unpack(saved["mixture"]["weight"], rows)
    states = _unpack(saved["mixture"]["mean"], (*rows, -1))[..., -11:-7]
    each = np.vecmat(weight, states)
    if not (np.all(abs(each) < 1e6) and np.all(each[:, 1] > -1)):
        raise ValueError("what was learned is out of range")
    mean = kinds.mean.copy()
    mean[:, _KEPT_FROM_VERSION_1] = learned = each.mean(axis=0)
    # It was often sure and wrong, so the way back to the priors stays open.
    covariance = kinds.covariance.copy()
    diagonals(covariance)[:] += (mean - kinds.mean) ** 2
    return Mixture(kinds.weight, kinds.kind, mean, covariance), (1 + each[:, 1]) / (1 + learned[1])


def _unpack(text: str, shape: tuple[int, ...], symmetric: bool = False) -> Array:
    numbers = np.frombuffer(base64.b64decode(text), "<f8").astype(float)
    if not symmetric:
        return numbers.reshape(shape)
    rows, columns = np.triu_indices(shape[-1])
    triangles, matrices = numbers.reshape(*shape[:-2], len(rows)), np.empty(shape)
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
    return matrices

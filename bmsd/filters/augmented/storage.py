"""Dataclasses of numbers and arrays, as plain JSON values and back, exactly."""

import base64
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from bmsd.cell.interface import Array

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Part = TypeVar("Part", bound="DataclassInstance")
LARGEST = 1e50
SYMMETRIC = "covariance"
"""Of the field with this name, only one triangle of each matrix is kept."""


def dump(part: "DataclassInstance") -> dict[str, Any]:
    """Arrays are packed: a pack's covariances as text would wear a Pi's flash."""
    values = {field.name: getattr(part, field.name) for field in fields(part)}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            kept = value[..., *np.triu_indices(value.shape[-1])] if name == SYMMETRIC else value
            values[name] = base64.b64encode(kept.astype("<f8").tobytes()).decode()
    return values


def load(like: Part, saved: Mapping[str, Any]) -> Part:
    """A part with the types and shapes of `like`. Raises ValueError, KeyError or TypeError."""
    values: dict[str, Any] = {}
    for field in fields(like):
        example, value = getattr(like, field.name), saved[field.name]
        if isinstance(example, np.ndarray):
            value = _unpack(value, example.shape, field.name == SYMMETRIC)
        if not np.all(abs(value) < LARGEST):
            raise ValueError(f"{field.name} is out of range")
        values[field.name] = value
    return type(like)(**values)


def _unpack(text: str, shape: tuple[int, ...], symmetric: bool) -> Array:
    numbers = np.frombuffer(base64.b64decode(text), "<f8").astype(float)
    if not symmetric:
        return numbers.reshape(shape)
    matrices, (rows, columns) = np.empty(shape), np.triu_indices(shape[-1])
    triangles = numbers.reshape(*shape[:-2], len(rows))
    matrices[..., rows, columns] = matrices[..., columns, rows] = triangles
    return matrices

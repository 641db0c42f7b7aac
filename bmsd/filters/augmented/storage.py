"""Dataclasses of numbers and arrays, as plain JSON values and back, exactly."""

import base64
import zlib
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Part = TypeVar("Part", bound="DataclassInstance")
LARGEST = 1e50


def dump(part: "DataclassInstance") -> dict[str, Any]:
    """Arrays are packed: a pack's covariances as text would wear a Pi's flash."""
    values = {field.name: getattr(part, field.name) for field in fields(part)}
    for name, value in values.items():
        if isinstance(value, np.ndarray):
            packed = zlib.compress(value.astype("<f8").tobytes(), level=1)
            values[name] = base64.b64encode(packed).decode()
    return values


def load(like: Part, saved: Mapping[str, Any]) -> Part:
    """A part with the types and shapes of `like`. Raises ValueError, KeyError or TypeError."""
    values: dict[str, Any] = {}
    for field in fields(like):
        example, value = getattr(like, field.name), saved[field.name]
        if isinstance(example, np.ndarray):
            try:
                raw = zlib.decompress(base64.b64decode(value))
            except zlib.error as error:
                raise ValueError(f"{field.name} is damaged") from error
            value = np.frombuffer(raw, "<f8").reshape(example.shape).astype(float)
        if not np.all(abs(value) < LARGEST):
            raise ValueError(f"{field.name} is out of range")
        values[field.name] = value
    return type(like)(**values)

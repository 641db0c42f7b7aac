"""The fields of a model and of those nested in it."""

from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo


def fields(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Nested keys have dotted names. A nested model is spelt out only where it first appears."""
    model.model_rebuild()
    first_keys: dict[type[BaseModel], str] = {}
    for name, field in model.model_fields.items():
        key = prefix + (field.serialization_alias or name)
        yield key, field
        for nested in nested_models(field.annotation):
            if first_keys.setdefault(nested, key) == key and not issubclass(model, nested):
                is_mapping = "dict[" in str(field.annotation)
                yield from fields(nested, f"{key}.<name>." if is_mapping else f"{key}.")


def nested_models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from nested_models(argument)


def description(field: FieldInfo) -> str:
    return " ".join((field.description or "").split())

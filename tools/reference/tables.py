"""The keys of the configuration and the fields of the state message, as Markdown."""

import json
from collections.abc import Collection, Iterator
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from bmsd.daemon.config import FileSettings
from bmsd.publish.message import StateMessage
from tools.reference.schemas import TABLES, Models, variants

_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def reference_tables() -> dict[str, str]:
    """By their keys in the docs."""
    top = _settings_rows(FileSettings, without=(*TABLES, "source"))
    tables = {"config-top": _markdown(["Key", "Default", "Meaning"], top)}
    for name, model in TABLES.items():
        tables[f"config-{name}"] = _markdown(["Key", "Default", "Meaning"], _settings_rows(model))
    for name, models in variants().items():
        heading = "Filters" if name == "estimator" else "Drivers"
        columns = [heading, "Key", "Default", "Meaning"]
        tables[f"config-{name}-keys"] = _markdown(columns, _variant_rows(models))
    fields = [[f"`{key}`", _meaning(field)] for key, field in _fields(StateMessage)]
    return tables | {"state-message": _markdown(["Field", "Meaning"], fields)}


def _fields(model: type[BaseModel], prefix: str = "") -> Iterator[tuple[str, FieldInfo]]:
    """Nested keys have dotted names. A nested model is spelt out only where it first appears."""
    model.model_rebuild()
    first_keys: dict[type[BaseModel], str] = {}
    for name, field in model.model_fields.items():
        key = prefix + (field.serialization_alias or name)
        yield key, field
        for nested in _nested_models(field.annotation):
            if first_keys.setdefault(nested, key) == key and not issubclass(model, nested):
                is_mapping = "dict[" in str(field.annotation)
                yield from _fields(nested, f"{key}.<name>." if is_mapping else f"{key}.")


def _nested_models(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _nested_models(argument)


def _settings_rows(model: type[BaseModel], without: Collection[str] = ()) -> list[list[str]]:
    return [
        [f"`{key}`", _default(field), _meaning(field)]
        for key, field in _fields(model)
        if key not in without
    ]


def _variant_rows(models: Models) -> list[list[str]]:
    """A key that several variants share is listed once."""
    users: dict[tuple[str, ...], list[str]] = {}
    for name, model in models.items():
        for row in _settings_rows(model):
            users.setdefault(tuple(row), []).append(name)
    return [[", ".join(names), *row] for row, names in users.items()]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "needed"
    if field.default_factory or field.default in (None, ()):
        return ""
    return f"`{json.dumps(to_jsonable_python(field.default), ensure_ascii=False)}`"


def _meaning(field: FieldInfo) -> str:
    bounds = [
        f"{sign} {getattr(rule, name):.10g}"
        for rule in field.metadata
        for name, sign in _BOUNDS.items()
        if getattr(rule, name, None) is not None
    ]
    options = [field.annotation, *get_args(field.annotation)]
    words = [f"`{word}`" for item in options for word in get_args(item) if isinstance(word, str)]
    allowed = ", ".join(bounds + words)
    return " ".join((field.description or "").split()) + (f" ({allowed})" if allowed else "")


def _markdown(columns: list[str], rows: list[list[str]]) -> str:
    lines = [columns, ["---"] * len(columns), *rows]
    cells = ([cell.replace("|", "\\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)

"""The keys of the configuration, as Markdown lists in which each stands once."""

import json
from collections.abc import Collection, Iterator
from typing import get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from bmsd.broker import BrokerSettings
from bmsd.daemon.bank.settings import PackSettings
from bmsd.daemon.config import FileSettings
from bmsd.driver import SourceSettings
from bmsd.logs.options import LogOptions
from bmsd_drivers.joiner import Channel
from bmsd_drivers.simulator import SimulatorSettings
from tools.reference.fields import description, fields, nested_models
from tools.reference.schemas import PACK_TABLES, TABLES, Models, variants

# Tables that many keys take. The page lists their keys in one place.
_SHARED: tuple[type[BaseModel], ...] = (Channel, BrokerSettings, SourceSettings)


def key_lists() -> dict[str, str]:
    """By their markers in the docs."""
    lists = {
        "config-top": _list(FileSettings, without=(*TABLES, "source", "pack")),
        "config-pack": _list(PackSettings, without=PACK_TABLES),
        "config-reading": _list(Channel),
    }
    lists |= {f"config-{name}": _list(model) for name, model in TABLES.items()}
    return lists | {f"config-{name}-keys": _grouped(models) for name, models in variants().items()}


def _list(model: type[BaseModel], without: Collection[str] = ()) -> str:
    return "\n".join(
        _item(key, _default(field), _meaning(field))
        for key, field in _own_fields(model)
        if key not in without
    )


def _grouped(models: Models) -> str:
    """Under the names of the variants that take them; a default may differ among those."""
    defaults: dict[tuple[str, str], dict[str, str]] = {}
    for name, model in models.items():
        for key, field in _own_fields(model):
            meaning = _meaning(_first_declared(model, key) or field)
            if issubclass(model, LogOptions) and key in LogOptions.model_fields:
                meaning = "As the flags of `bmsd replay`; see [Logs](logs.md)."
            elif model is SimulatorSettings and "." in key:
                meaning = "The schema describes these."
            defaults.setdefault((key, meaning), {})[name] = _default(field)
    groups: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for (key, meaning), by_name in defaults.items():
        keys = groups.setdefault(tuple(by_name), {}).setdefault(meaning, [])
        keys.append(_named(key, _by_variant(by_name)))
    parts = []
    for names in sorted(
        groups, key=lambda names: (len(names) < len(models), names[0], -len(names))
    ):
        parts.append("**All**" if len(names) == len(models) else f"**{', '.join(names)}**")
        items = (f"- {', '.join(keys)}: {meaning}" for meaning, keys in groups[names].items())
        parts.append("\n".join(items))
    return "\n\n".join(parts)


def _own_fields(model: type[BaseModel]) -> Iterator[tuple[str, FieldInfo]]:
    """Without those that a nested table has from a shared one."""
    elsewhere: list[str] = []
    for key, field in fields(model):
        if any(f"{key}.".startswith(prefix) for prefix in elsewhere):
            continue
        yield key, field
        for nested in nested_models(field.annotation):
            inherited = [
                name
                for shared in _SHARED
                for name in shared.model_fields
                if name in nested.model_fields and _are_related(nested, shared)
            ]
            elsewhere += [f"{key}{gap}{name}." for name in inherited for gap in (".", ".<name>.")]


def _are_related(one: type, other: type) -> bool:
    return issubclass(one, other) or issubclass(other, one)


def _first_declared(model: type[BaseModel], key: str) -> FieldInfo | None:
    bases = (base for base in reversed(model.__mro__[:-2]) if issubclass(base, BaseModel))
    return next((base.model_fields[key] for base in bases if key in base.model_fields), None)


def _by_variant(defaults: dict[str, str]) -> str:
    names: dict[str, list[str]] = {}
    for name, default in defaults.items():
        names.setdefault(default, []).append(name)
    usual, *others = sorted(names, key=lambda default: -len(names[default]))
    return "; ".join([usual, *(f"{', '.join(names[default])}: {default}" for default in others)])


def _item(key: str, default: str, meaning: str) -> str:
    return f"- {_named(key, default)}: {meaning}"


def _named(key: str, default: str) -> str:
    return f"`{key}` ({default})" if default else f"`{key}`"


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "needed"
    if field.default_factory or field.default in (None, (), ""):
        return ""
    if type(field.default) in (int, float):
        return f"{field.default:.7g}"
    return f"`{json.dumps(to_jsonable_python(field.default), ensure_ascii=False)}`"


def _meaning(field: FieldInfo) -> str:
    text = description(field)
    options = [field.annotation, *get_args(field.annotation)]
    words = [f"`{word}`" for item in options for word in get_args(item) if isinstance(word, str)]
    return text if all(word in text for word in words) else f"{text} ({', '.join(words)})"

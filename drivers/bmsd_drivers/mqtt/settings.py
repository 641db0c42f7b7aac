"""The keys of the `mqtt` source."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field, model_validator

from bmsd.settings import Table, suggest
from bmsd_drivers.held.keys import CURRENT_KEYS, ReadingKeys
from bmsd_drivers.joiner import Channel
from bmsd_drivers.mqtt.presets import PRESETS

_VENUS_PREFIX = re.compile(r"N/[^/]+/[^/]+/\d+")


def _exact(topic: str) -> str:
    if "#" in topic or "+" in topic or not topic.isprintable():
        raise ValueError("a wildcard could mix several batteries; write the exact topic")
    return topic


class Topic(Channel):
    """A bare topic stands for a table with only `topic`."""

    topic: Annotated[str, AfterValidator(_exact)] = Field(min_length=1, max_length=1000)
    """The exact topic, with no wildcard."""
    field: str | None = Field(None, min_length=1)
    """The key or dotted path in a JSON payload; without it the payload is a bare number."""

    @model_validator(mode="before")
    @classmethod
    def _from_topic(cls, value: object) -> object:
        return {"topic": value} if isinstance(value, str) else value


class TopicKeys(ReadingKeys[Topic]):
    preset: Literal["esphome-jk", "batmon", "venus"] | None = None
    """Fills in the topics. A key beside it changes only what it names."""
    prefix: str = ""
    """What a preset's topics begin with."""

    @model_validator(mode="before")
    @classmethod
    def _from_preset(cls, keys: Any) -> Any:
        if not isinstance(keys, dict) or not {"preset", "prefix"} & keys.keys():
            return keys
        name, prefix = keys.get("preset"), keys.get("prefix")
        if not isinstance(name, str) or name not in PRESETS:
            cause = "prefix needs a preset" if name is None else f"unknown preset {name!r}"
            raise ValueError(f"{cause}; {suggest(str(name), PRESETS)}")
        if not isinstance(prefix, str) or not (prefix := _exact(prefix.strip().rstrip("/#"))):
            raise ValueError("a preset needs prefix, with which its topics begin; add it")
        if name == "venus" and not _VENUS_PREFIX.fullmatch(prefix):
            raise ValueError(f"prefix should be N/<portal id>/battery/<instance>, not {prefix!r}")
        defaults = PRESETS[name](prefix).keys
        if keys.keys() & set(CURRENT_KEYS) - {"current_a"}:
            del defaults["current_a"]
        changed = {key: _amended(defaults.get(key), value) for key, value in keys.items()}
        return defaults | changed | {"prefix": prefix}

    def preset_channels(self, series: int) -> tuple[list[Topic], list[Topic]]:
        """The preset's cells, and all that it only guesses at: those too."""
        if self.preset is None:
            return [], []
        preset = PRESETS[self.preset](self.prefix)
        numbers = range(1, series + 1) if "cell_voltages_v" not in self.model_fields_set else ()
        cells = [Topic.model_validate(preset.cell(number)) for number in numbers]
        channels = TopicKeys.model_validate(preset.keys).channels()
        return cells, cells + [
            one for key, one in channels if key not in ("current_a", "voltage_v")
        ]


def _amended(default: Table | None, given: object) -> object:
    if isinstance(default, dict) and isinstance(given, dict) and "topic" not in given:
        return default | given
    return given

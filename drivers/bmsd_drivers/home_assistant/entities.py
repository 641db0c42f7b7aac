"""An entity as a reading, and its state in bmsd's units."""

import math

from pydantic import Field, model_validator

from bmsd.settings import pattern
from bmsd_drivers.channels import number
from bmsd_drivers.held.slots import is_switch
from bmsd_drivers.joiner import Channel

_ENTITY_ID = pattern(r"^[a-z0-9_]+\.[a-z0-9_]+$", "an entity id, such as sensor.battery_current")
# By the end of the key: each unit's zero, and its size in bmsd's unit.
_UNITS: dict[str, dict[str, tuple[float, float]]] = {
    "a": {"A": (0, 1), "mA": (0, 1e-3)},
    "v": {"V": (0, 1), "mV": (0, 1e-3)},
    "w": {"W": (0, 1), "kW": (0, 1e3), "mW": (0, 1e-3), "MW": (0, 1e6)},
    "c": {"°C": (0, 1), "°F": (32, 5 / 9), "K": (273.15, 1)},
    "percent": {"%": (0, 1)},
}
_OTHER_SPELLINGS = {"℃": "°C", "C": "°C", "ºC": "°C", "℉": "°F", "F": "°F", "kw": "kW"}


class Entity(Channel):
    """A bare entity id stands for a table with only `entity`."""

    entity: str = Field(pattern=_ENTITY_ID, max_length=255)
    """The entity's id."""
    unit: str | None = None
    """For an entity that states no unit, or a wrong one."""

    @model_validator(mode="before")
    @classmethod
    def _from_id(cls, value: object) -> object:
        return {"entity": value} if isinstance(value, str) else value

    def unit_problem(self, key: str, stated_unit: object) -> str | None:
        if is_switch(key) or self._scale(key, stated_unit):
            return None
        unit, wanted = self.unit or stated_unit, " or ".join(_units(key))
        if not unit:
            return f"{self.entity} states no unit; set unit to {wanted}"
        return f"{self.entity} is in {unit!r:.20}, not {wanted}; check that it is the right entity"

    def reading(self, key: str, state: object, stated_unit: object) -> object:
        """NaN for `unavailable`, and for a unit that does not fit: none is ever assumed."""
        if is_switch(key):
            return state
        zero, size = self._scale(key, stated_unit) or (math.nan, math.nan)
        return (number(state) - zero) * size

    def _scale(self, key: str, stated_unit: object) -> tuple[float, float] | None:
        unit = str(self.unit or stated_unit).strip()
        return _units(key).get(_OTHER_SPELLINGS.get(unit, unit))


def _units(key: str) -> dict[str, tuple[float, float]]:
    return _UNITS[key.rpartition("_")[2]]

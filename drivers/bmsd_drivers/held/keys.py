"""The keys that say where each reading is, shared by the `mqtt` and `home-assistant` sources."""

import re
from collections.abc import Iterator
from typing import Annotated, Generic, Self

from pydantic import BeforeValidator, Field, model_validator

from bmsd.settings import Settings, pattern
from bmsd_drivers.channels import as_list
from bmsd_drivers.joiner import ChannelT

_WAYS_TO_THE_CURRENT = (
    ("current_a",),
    ("power_w",),
    ("charge_current_a", "discharge_current_a"),
    ("charge_power_w", "discharge_power_w"),
)
CURRENT_KEYS = tuple(key for way in _WAYS_TO_THE_CURRENT for key in way)
_MOSFET_SENSOR = re.compile(r"power[\W_]?tube|mosfet|(?<![a-z])(mos|fet)(temp|(?![a-z]))", re.I)
_AlarmName = Annotated[
    str, Field(pattern=pattern(r"^[a-z][a-z0-9_]{0,39}$", "lower-case letters, digits and _"))
]


class ReadingKeys(Settings, Generic[ChannelT]):
    current_a: ChannelT | None = None
    """The current; positive charges."""
    power_w: ChannelT | None = None
    """The power, in place of `current_a`."""
    charge_current_a: ChannelT | None = None
    """With `discharge_current_a`, in place of `current_a`."""
    discharge_current_a: ChannelT | None = None
    """The current out; its sign is ignored."""
    charge_power_w: ChannelT | None = None
    """With `discharge_power_w`, in place of `current_a`."""
    discharge_power_w: ChannelT | None = None
    """The power out; its sign is ignored."""
    voltage_v: ChannelT
    """The pack's voltage."""
    temperature_c: Annotated[tuple[ChannelT, ...], BeforeValidator(as_list)] = ()
    """One sensor on the cells, or a list."""
    cell_voltages_v: tuple[ChannelT, ...] = Field((), max_length=1000)
    """Each cell in series, in order."""
    supply_v: ChannelT | None = None
    """The charger's input voltage."""
    bms_soc_percent: ChannelT | None = None
    """The BMS's own SOC."""
    bms_allows_charge: ChannelT | None = None
    """On or 1 while the BMS allows charge."""
    bms_allows_discharge: ChannelT | None = None
    """On or 1 while it allows discharge."""
    bms_charge_voltage_limit_v: ChannelT | None = None
    """The BMS's highest charge voltage."""
    bms_charge_current_limit_a: ChannelT | None = None
    """Its highest charge current."""
    bms_discharge_current_limit_a: ChannelT | None = None
    """Its highest discharge current."""
    bms_alarms: dict[_AlarmName, ChannelT] = Field(default_factory=dict)
    """By name; on, or 1 and more, raises the alarm."""

    @model_validator(mode="after")
    def _check_one_current(self) -> Self:
        given = tuple(key for key in CURRENT_KEYS if getattr(self, key) is not None)
        if given not in _WAYS_TO_THE_CURRENT:
            ways = ", or ".join(" with ".join(way) for way in _WAYS_TO_THE_CURRENT)
            cause = (
                f"{' and '.join(given)} cannot give"
                if given
                else "current_a: missing; nothing gives"
            )
            raise ValueError(f"{cause} the current; give {ways}")
        return self

    def channels(self) -> Iterator[tuple[str, ChannelT]]:
        """Each with its key; an alarm's key is `bms_alarms.NAME`."""
        for key in ReadingKeys.model_fields:
            value = getattr(self, key)
            if isinstance(value, dict):
                yield from ((f"{key}.{name}", channel) for name, channel in value.items())
            elif value is not None:
                yield from ((key, one) for one in (value if isinstance(value, tuple) else [value]))


def names_a_mosfet_sensor(name: str) -> bool:
    return _MOSFET_SENSOR.search(name) is not None

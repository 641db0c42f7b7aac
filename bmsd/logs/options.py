"""What a user can say about a log where the file does not."""

import io
from typing import Literal

from pydantic import field_validator

from bmsd.settings import Settings


class LogOptions(Settings):
    """Each is recognised from the file unless it is given."""

    time_column: str | None = None
    """The time column: its name, or its number from 1."""
    current_column: str | None = None
    """The current column, or the Home Assistant entity."""
    voltage_column: str | None = None
    """The voltage column, or the Home Assistant entity."""
    temperature_column: str | None = None
    """The temperature column, or the Home Assistant entity; `none` reads no temperature."""
    bms_soc_column: str | None = None
    """The column or entity with the BMS's own SOC, or `none`."""
    time_unit: Literal["s", "ms", "us", "min", "h", "d"] | None = None
    """The unit of a time that is a bare number."""
    current_unit: Literal["A", "mA", "uA"] | None = None
    """The unit of the current."""
    voltage_unit: Literal["V", "mV", "uV"] | None = None
    """The unit of the voltage."""
    power_unit: Literal["W", "kW", "mW"] | None = None
    """The unit of a power that stands in for the current."""
    temperature_unit: Literal["C", "F", "K"] | None = None
    """The unit of the temperature."""
    positive_current: Literal["charge", "discharge"] | None = None
    """What a positive current means in the log."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year in dates such as 01/02/24."""
    decimal: Literal["point", "comma"] | None = None
    """The decimal mark in numbers such as 1,234."""
    encoding: str | None = None
    """The text encoding, such as `cp1251` or `shift_jis`."""
    sheet: str | None = None
    """The one sheet of a workbook, or struct of a MATLAB file, to read."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            io.TextIOWrapper(io.BytesIO(b"text"), name or "utf-8", errors="replace").read()
        except (LookupError, ValueError):
            raise ValueError(f"unknown encoding {name!r}; try utf-8, utf-16 or cp1252") from None
        return name

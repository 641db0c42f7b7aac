"""From raw readings to amperes, volts and degrees, and from those to a sample."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from bmsd.cell.battery import Battery
from bmsd.errors import UserError
from bmsd.sample import BmsView, Sample
from bmsd.settings import Settings

# Outside this range a reading is a broken wire or a sensor's error code, such as −127.
COLDEST_C, HOTTEST_C = -40.0, 125.0
ABSENT = object()
_ZERO_C_K = 273.15
_RAIL_MARGIN = 0.01


class Thermistor(Settings):
    """An NTC in a divider that the ADC's own reference feeds."""

    beta_k: float = Field(ge=1000, le=10000)
    """The thermistor's beta."""
    r25_ohm: float = Field(10_000, gt=0)
    """Its resistance at 25 °C."""
    fixed_ohm: float = Field(10_000, gt=0)
    """The divider's other resistor."""
    full_scale: float = Field(1023, gt=0)
    """The reading at the divider's supply voltage."""
    to: Literal["ground", "supply"] = "ground"
    """Where the thermistor's other leg goes."""

    def temperature_c(self, reading: float) -> float:
        """NaN for an open or shorted thermistor."""
        share = reading / self.full_scale
        if self.to == "supply":
            share = 1 - share
        if not _RAIL_MARGIN < share < 1 - _RAIL_MARGIN:
            return math.nan
        ohm = self.fixed_ohm * share / (1 - share)
        per_kelvin = 1 / (_ZERO_C_K + 25) + math.log(ohm / self.r25_ohm) / self.beta_k
        return 1 / per_kelvin - _ZERO_C_K if per_kelvin > 0 else math.nan


class Calibration(Settings):
    """value = sign × gain × (reading − offset)"""

    gain: float = Field(1.0, gt=0)
    """Amperes, volts or degrees for each unit of the reading."""
    offset: float = 0.0
    """The reading that stands for zero."""
    sign: Literal[1, -1] = 1
    """−1 for a sensor that reports a discharge as positive."""
    ntc: Thermistor | None = None
    """Read a temperature from a thermistor's divider."""

    @model_validator(mode="after")
    def _check_one_law(self) -> Self:
        if self.ntc and (self.gain, self.offset, self.sign) != (1, 0, 1):
            raise ValueError("ntc takes the raw reading; remove gain, offset and sign")
        return self

    def apply(self, reading: float) -> float:
        if self.ntc:
            return self.ntc.temperature_c(reading)
        return self.sign * self.gain * (reading - self.offset)


def as_list(value: object) -> object:
    """For a key that takes one item or a list."""
    return value if isinstance(value, list | tuple) else [value]


def number(value: object) -> float:
    """A reading from text or JSON; NaN for anything else."""
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        return math.nan
    if isinstance(value, str) and ("_" in value or not value.isascii()):
        return math.nan
    try:
        return float(value)
    except (ValueError, OverflowError):
        return math.nan


def json_field(document: Any, path: str) -> Any:
    """The value under a key or a dotted path such as `battery.cells.0`, or else ABSENT."""
    if isinstance(document, dict) and path in document:
        return document[path]
    for part in path.split("."):
        if isinstance(document, dict):
            document = document.get(part, ABSENT)
        elif isinstance(document, list) and part in map(str, range(len(document))):
            document = document[int(part)]
        else:
            return ABSENT
    return document


def check_cell_count(count: int, battery: Battery) -> None:
    if count not in (0, battery.series):
        raise UserError(
            f"[source] names {count} cell voltages, but [battery] series is {battery.series}; "
            "name every cell or none"
        )


def make_sample(
    time_s: float,
    current_a: float,
    voltage_v: float,
    temperatures_c: Sequence[float] = (),
    cell_voltages_v: Sequence[float] = (),
    supply_v: float = math.nan,
    after_gap: bool = False,
    bms: BmsView | None = None,
) -> Sample:
    """NaN stands for a missing temperature or supply voltage."""
    # One dead sensor may be on the hottest cell, so the others cannot vouch for the pack.
    if not all(COLDEST_C < value < HOTTEST_C for value in temperatures_c):
        temperatures_c = ()
    return Sample(
        time_s,
        current_a,
        voltage_v,
        sum(temperatures_c) / len(temperatures_c) if temperatures_c else None,
        tuple(cell_voltages_v),
        tuple(temperatures_c) if len(temperatures_c) > 1 else (),
        supply_v if math.isfinite(supply_v) else None,
        after_gap,
        bms,
    )

"""One reading of the battery: what every source makes and the pipeline takes."""

from collections.abc import Mapping
from enum import StrEnum, auto
from typing import NamedTuple


class Alarm(StrEnum):
    """The trips that BMSes have in common."""

    CELL_HIGH_VOLTAGE = auto()
    CELL_LOW_VOLTAGE = auto()
    HIGH_VOLTAGE = auto()
    LOW_VOLTAGE = auto()
    HOT = auto()
    COLD = auto()
    MOSFET_HOT = auto()
    CHARGE_OVERCURRENT = auto()
    DISCHARGE_OVERCURRENT = auto()
    SHORT_CIRCUIT = auto()
    IMBALANCE = auto()
    LOW_SOC = auto()
    INTERNAL = auto()
    OTHER = auto()


class BmsView(NamedTuple):
    """What a BMS or a battery monitor itself believes. None is what it does not say."""

    soc: float | None = None
    """0 to 1."""
    allows_charge: bool | None = None
    allows_discharge: bool | None = None
    alarms: tuple[str, ...] = ()
    """Sorted; the values of `Alarm`, where one fits."""
    charge_voltage_limit_v: float | None = None
    charge_current_limit_a: float | None = None
    discharge_current_limit_a: float | None = None
    """Positive, like that of the charge."""


class Sample(NamedTuple):
    """Pack values. Positive current charges, and has flowed since the previous sample."""

    time_s: float
    """Monotonic, with any origin."""
    current_a: float
    voltage_v: float
    temperature_c: float | None = None
    """What the model uses: the mean, where there are several sensors."""
    cell_voltages_v: tuple[float, ...] = ()
    temperatures_c: tuple[float, ...] = ()
    """Each sensor, where there are several, so that protection can see the extremes."""
    supply_v: float | None = None
    """The charger's input voltage, where it is measured."""
    after_gap: bool = False
    """The current since the previous sample is unknown."""
    bms: BmsView | None = None


def alarms_in(bits: int, meanings: Mapping[int, Alarm]) -> tuple[str, ...]:
    """`meanings` is by the number of the bit, from the low end."""
    return tuple(sorted({alarm.value for bit, alarm in meanings.items() if bits >> bit & 1}))


def soc_fraction(reading: float, full: float) -> float | None:
    """None outside 0 to `full`, which is how devices mark a SOC that they do not know."""
    return reading / full if full > 0 and 0 <= reading <= full else None

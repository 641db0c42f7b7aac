"""A topic of the report, and numbers as an owner reads them."""

from enum import Enum
from typing import NamedTuple


class Verdict(Enum):
    ACT = "Worth a look"
    FINE = "Fine"
    UNKNOWN = "Cannot tell"


class Topic(NamedTuple):
    """All of it is plain text."""

    title: str
    verdict: Verdict
    headline: str
    details: list[str]
    advice: list[str]


def quantity(value: float, unit: str) -> str:
    """About three digits, and never an exponent."""
    decimals = 0 if abs(value) >= 100 or not value else 1 if abs(value) >= 10 else 2
    decimals += 0 < abs(value) < 0.1
    return f"{value:,.{decimals}f}\N{NO-BREAK SPACE}{unit}".replace("-", "\N{MINUS SIGN}")


def energy(energy_wh: float) -> str:
    return quantity(energy_wh / 1000, "kWh") if energy_wh >= 1000 else quantity(energy_wh, "Wh")


def duration(hours: float) -> str:
    if hours >= 48:
        return counted(round(hours / 24), "day")
    if hours >= 1.5:
        return counted(round(hours), "hour")
    if hours >= 1.5 / 60:
        return counted(round(60 * hours), "minute")
    return counted(round(3600 * hours), "second")


def points(soc: float) -> str:
    return counted(round(100 * abs(soc)), "point") if abs(soc) >= 0.005 else "less than a point"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"

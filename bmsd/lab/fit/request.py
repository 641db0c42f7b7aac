"""What the user tells the fit."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import Field

from bmsd.cell.file import MIN_CAPACITY_AH
from bmsd.cell.parameters import MAX_CAPACITY_AH
from bmsd.errors import UserError
from bmsd.settings import Fraction, Settings


class Request(Settings):
    capacity_ah: float = Field(ge=MIN_CAPACITY_AH, le=MAX_CAPACITY_AH)
    """Of one cell."""
    name: str = "cell"
    """For the cell file."""
    series: int = Field(1, ge=1, le=1000)
    """Cells in series."""
    parallel: int = Field(1, ge=1, le=10_000)
    """Cells in parallel."""
    temperature_c: dict[str, Annotated[float, Field(ge=-40, le=80)]] = Field(default_factory=dict)
    """For logs with none, by a part of their name; the longest match holds."""
    soc0: Fraction | None = None
    """The first SOC of logs that never show a full cell."""
    min_v: float | None = Field(None, ge=1, le=4)
    """In place of the inferred limit."""
    max_v: float | None = Field(None, ge=3, le=4.6)
    """In place of the inferred limit."""

    def temperature_of(self, log_name: str) -> float | None:
        matches = [text for text in self.temperature_c if text in log_name]
        return self.temperature_c[max(matches, key=len)] if matches else None


def parse_temperatures(values: Iterable[str]) -> dict[str, float]:
    """From flags such as `25` and `winter=5`."""
    parsed = {}
    for value in values:
        text, _, number = value.rpartition("=")
        try:
            parsed[text] = float(number)
        except ValueError:
            raise UserError(
                f"--temperature-c {value}: not a number; write 25, or winter=5 for the logs "
                "with `winter` in their name"
            ) from None
    return parsed

"""What `bmsd tune` and `bmsd train` share: logs of a known battery in, one file out."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from pydantic import Field
from typer import Argument, Option

from bmsd.cli.options import from_flags
from bmsd.logs.options import LogOptions
from bmsd.settings import Fraction, Settings

if TYPE_CHECKING:
    from bmsd.cell.parameters import Cell
    from bmsd.lab.referenced import Referenced

Logs = Annotated[list[Path], Argument(metavar="LOG...", help="Each starts or ends full.")]
Soc0 = Annotated[
    float | None, Option(metavar="FRACTION", help="The true first SOC of a log that is never full.")
]
Seed = Annotated[int, Option(metavar="N", help="The same seed gives the same file.")]


class Effort(Settings):
    iterations: int = Field(ge=1, le=10_000)
    particles: int = Field(2, ge=2, le=1000)
    seed: int = Field(ge=0)
    soc0: Fraction | None


def read_logs(
    paths: Sequence[Path], out: Path, options: LogOptions, soc0: float | None, **battery_flags: Any
) -> tuple["Cell", list["Referenced"]]:
    """Refuses an unfit `out` first, and prints what was assumed."""
    from bmsd.cli.outputs import check_outputs
    from bmsd.daemon.config import BatterySettings
    from bmsd.lab.referenced import read_referenced

    settings = from_flags(BatterySettings, **battery_flags)
    battery = settings.create()
    check_outputs([out], [*paths, Path(settings.cell)], options)
    logs = []
    for path in paths:
        parts, notes = read_referenced(
            path, battery, options, temperature_c=settings.temperature_c, soc0=soc0
        )
        logs += parts
        for note in notes:
            print(f"note: {note}", file=sys.stderr)
    return battery.cell, logs

"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Option

from bmsd.settings import SettingsT, validate

ConfigFile = Annotated[
    Path | None,
    Option("--config", metavar="FILE", help="By default the one that `bmsd init` wrote."),
]
PackName = Annotated[str | None, Option("--pack", metavar="NAME", help="Which [[pack]] of a bank.")]

CellName = Annotated[str, Option(help="A name from `bmsd cells`, or a cell file.")]
CapacityAh = Annotated[float | None, Option(metavar="AH", help="Of one cell; the presets need it.")]
Series = Annotated[int, Option(metavar="N", help="Cells in series.")]
Parallel = Annotated[int, Option(metavar="N", help="Cells in parallel.")]
TemperatureC = Annotated[
    float, Option(metavar="C", help="Assumed where the log has no temperature.")
]
TemperatureSensor = Annotated[
    str, Option(metavar="cell|ambient", help="With ambient, the cell's own heat is added.")
]
FilterName = Annotated[
    str | None, Option("--filter", metavar="NAME", help="By default, augmented.")
]
FirstGuess = Annotated[float | None, Option(metavar="FRACTION", help="A guess at the first SOC.")]
Decode = Annotated[
    Path | None,
    Option(metavar="CONFIG", help="Decode a CAN log or serial capture as this [source] does."),
]
PeriodS = Annotated[
    float | None, Option(metavar="S", help="Between the currents of a capture with no times.")
]


def from_flags(model: type[SettingsT], **values: Any) -> SettingsT:
    """Check flags with the model that checks the same keys in a file; errors name the flag."""
    return validate(model, values, as_flags=True)

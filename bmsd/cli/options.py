"""Options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from bmsd.settings import SettingsT, validate

ConfigFile = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="By default the one that `bmsd init` wrote."),
]
PackName = Annotated[
    str | None, typer.Option("--pack", metavar="NAME", help="Which [[pack]] of a bank.")
]


def from_flags(model: type[SettingsT], **values: Any) -> SettingsT:
    """Check flags with the model that checks the same keys in a file; errors name the flag."""
    return validate(model, values, as_flags=True)

"""The file in which `bmsd tune` hands a filter's settings to the daemon."""

from pathlib import Path
from typing import Any

import tomli_w

from bmsd.base.files import write_atomically
from bmsd.errors import UserError
from bmsd.filters.registry import find_filter
from bmsd.filters.stored import check_version
from bmsd.settings import Settings, read_toml, validate

VERSION = 1


class Tuning(Settings):
    filter: str
    """The filter that the settings were found for."""
    command: str = ""
    """The command that made the file."""
    settings: dict[str, Any]
    """Keys of that filter, as in `[estimator]`."""


def read_tuning(path: Path) -> Tuning:
    """The filter is known, and accepts the settings."""
    values = read_toml(path, "tuning file")
    check_version(path, values.pop("version", None), VERSION, "bmsd tune")
    tuning = validate(Tuning, values, file=path)
    try:
        settings_model = find_filter(tuning.filter)
    except UserError as error:
        raise UserError(f"{path}: filter: {error}") from None
    validate(settings_model, tuning.settings, file=path, section="settings")
    return tuning


def write_tuning(path: Path, tuning: Tuning) -> None:
    write_atomically(path, tomli_w.dumps({"version": VERSION, **tuning.model_dump()}))

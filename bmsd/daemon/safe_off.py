"""Switches the charger off with as little of the configuration as possible."""

from pathlib import Path
from typing import Any

from bmsd.driver import choose_driver, find_output, find_source
from bmsd.settings import SettingsT, read_toml, split_keys, validate


def safe_off(path: Path) -> bool:
    """False where no charger is configured. Raises OSError if the output cannot be reached."""
    tables = read_toml(path, "configuration")
    if "charger" not in tables:
        return False
    _, output_model, keys = choose_driver(tables["charger"], find_output, path, "charger")
    output = _from_own_keys(output_model, keys, path, "charger")
    source = None
    if output.needs_source:
        _, source_model, keys = choose_driver(tables.get("source"), find_source, path, "source")
        for unneeded in ("cells_from", "ds18b20"):
            keys.pop(unneeded, None)
        source = _from_own_keys(source_model, keys, path, "source")
    output.safe_off(source)
    return True


def _from_own_keys(
    model: type[SettingsT], keys: dict[str, Any], path: Path, section: str
) -> SettingsT:
    return validate(model, split_keys(keys, model)[0], file=path, section=section)

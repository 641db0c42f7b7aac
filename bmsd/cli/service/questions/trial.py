"""Tries a new configuration on the battery and the broker."""

from pathlib import Path

from bmsd.cli.service.probe import probe, probe_broker, probe_each
from bmsd.cli.service.questions.saving import save
from bmsd.daemon.config import Config
from bmsd.settings import Table

_FOUND_KEYS = ("driver", "baud", "address")


def try_out(config: Config, keys: Table, path: Path, seconds: float | None) -> bool:
    is_sound = probe_each(config, seconds) if config.packs else _fits(config, keys, path, seconds)
    has_broker = config.mqtt is None or probe_broker(config.mqtt).verdict == "ok"
    return is_sound and has_broker


def _fits(config: Config, keys: Table, path: Path, seconds: float | None) -> bool:
    """A BMS that answers only to another protocol, speed or address is written into the file."""
    outcome = probe(config, seconds)
    # One that was asked for by its address must not be swapped for another pack.
    wanted = keys["source"].get("address")
    if found := [table for table in outcome.found if wanted in (None, table.get("address"))]:
        others = {key: value for key, value in keys["source"].items() if key not in _FOUND_KEYS}
        config = save(keys | {"source": found[0] | others}, {}, path)
        print(f"Wrote that into {path}.")
        outcome = probe(config, seconds)
    return outcome.is_sound

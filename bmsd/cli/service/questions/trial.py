"""Tries a new configuration on the battery and the broker."""

import asyncio
from pathlib import Path

import aiomqtt

from bmsd.broker import BrokerSettings
from bmsd.cli.service.probe import probe, probe_each
from bmsd.cli.service.questions.saving import save
from bmsd.daemon.config import Config
from bmsd.settings import Table

_BROKER_PATIENCE_S = 5.0
_FOUND_KEYS = ("driver", "baud", "address")


def try_out(config: Config, keys: Table, path: Path, seconds: float | None) -> bool:
    is_sound = probe_each(config, seconds) if config.packs else _fits(config, keys, path, seconds)
    has_broker = config.mqtt is None or asyncio.run(_logs_in(config.mqtt))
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


async def _logs_in(broker: BrokerSettings) -> bool:
    try:
        async with broker.client(timeout=_BROKER_PATIENCE_S):
            print(f"ok:    the broker at {broker.address} accepts the login")
    except aiomqtt.MqttError as error:
        is_refused = isinstance(error, aiomqtt.MqttCodeError)
        cause = "refused the login" if is_refused else "cannot be reached"
        remedy = "check [mqtt]" if is_refused else "check [mqtt], or delete it if you have none"
        print(f"wrong: the broker at {broker.address} {cause} ({error}); {remedy}")
        return False
    return True

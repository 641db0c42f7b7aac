"""What `bmsd check --probe` and `bmsd init` show of a live battery."""

import asyncio
import logging
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import aiomqtt
import tomli_w

from bmsd.broker import BrokerSettings, refused_login
from bmsd.daemon.check.diagnosis import Finding, diagnose
from bmsd.daemon.check.probe import listen
from bmsd.daemon.config import Config
from bmsd.daemon.joining import join
from bmsd.driver import Source, SourceSettings
from bmsd.errors import UserError
from bmsd.settings import Table, read_toml
from bmsd_drivers.bms.search import DIALECTS, Found, search
from bmsd_drivers.bms.settings import BmsSettings

SERIAL_BMSES = tuple(dialect.name for dialect in DIALECTS)
_USUAL_S = 10.0
# Time for a Bluetooth scan, or for the five readings that the test of the sign needs from a rack
# BMS or ESPHome. Such sources are known by the silence that they are allowed.
_SLOW_S = 25.0
_SLOW_STALE_S = 20.0
_BROKER_PATIENCE_S = 5.0


class Outcome(NamedTuple):
    is_sound: bool
    found: list[Table]
    """For a serial BMS that stayed silent, the keys under which each pack on its port answers."""


def whole_source(config: Config) -> Source:
    """Touches no hardware. Raises UserError for what it still lacks, such as an extra."""
    return join(config.source, config.source.create(config.battery), config.battery)


def probe_each(config: Config, seconds: float | None) -> bool:
    """The battery, or each pack in turn. Returns whether all look sound."""
    is_sound = True
    for each in config.batteries:
        if config.packs:
            print(f"\nPack {each.name}")
        outcome = probe(replace(each, inverter=config.inverter), seconds)
        is_sound &= outcome.is_sound
        if not config.packs:
            show_tables(outcome.found)
        elif outcome.found:
            # What answers may be its neighbours, which must not be counted twice.
            print(f"Check the cable and the DIP switches of {each.name}, and its [pack.source].")
    return is_sound


def probe(config: Config, seconds: float | None = None) -> Outcome:
    source = whole_source(config)
    logging.basicConfig(format="  %(message)s")
    sources = filter(None, (config.source, config.source.cells_from))
    is_slow = any(one.live and one.stale_after_s >= _SLOW_STALE_S for one in sources)
    seconds = seconds or (_SLOW_S if is_slow else _USUAL_S)
    print(f"\nListening for {seconds:g} s. Switch a load on and off meanwhile.", flush=True)
    heard = asyncio.run(listen(source, seconds, _show))
    counts = "".join(f", {count} {name}" for name, count in source.counters.items() if count)
    print(f"\n{len(heard.samples)} samples{counts}.")
    findings = diagnose(heard, config)
    for finding in findings:
        _show_finding(finding)
    found = [] if heard.samples else _search_port_of(config.source)
    return Outcome(all(finding.verdict != "wrong" for finding in findings), found)


def probe_broker(broker: BrokerSettings) -> Finding:
    """Only logs in. A broker that is away is no mistake, since the daemon keeps trying."""

    async def log_in() -> None:
        async with broker.client(timeout=_BROKER_PATIENCE_S):
            pass

    where = f"the broker at {broker.address}"
    try:
        asyncio.run(log_in())
        finding = Finding("ok", f"{where} accepts the login")
    except aiomqtt.MqttError as error:
        if cause := refused_login(error):
            finding = Finding("wrong", cause.replace("the broker", where))
        else:
            remedy = "check [mqtt], or delete it if you have no broker"
            finding = Finding("note", f"{where} cannot be reached ({error}); {remedy}")
    _show_finding(finding)
    return finding


def find_bms(port: Path, all_packs: bool = True) -> list[Table]:
    """The `[source]` table of each pack that answers. Raises UserError."""
    print(f"Looking for a BMS on {port}, which can take a minute. Nothing is changed.", flush=True)
    found = search(port, _show, all_packs)
    for pack in found:
        _show(f"Found {_in_words(pack)}.")
    if not found:
        _show("No BMS answered. Check the socket, swap A and B (or RX and TX), and wake the BMS.")
    return [{"driver": pack.driver, "port": str(port)} | pack.keys() for pack in found]


def lone_port(config_file: Path) -> Path | None:
    """The port of a `[source]` that names no driver."""
    source = read_toml(config_file, "configuration").get("source")
    if isinstance(source, dict) and "driver" not in source and isinstance(source.get("port"), str):
        return config_file.parent / Path(source["port"]).expanduser()
    return None


def show_tables(found: list[Table]) -> None:
    if not found:
        return
    print(f"\nPut this in the configuration:\n\n{tomli_w.dumps({'source': found[0]})}", end="")
    if len(found) > 1:
        addresses = ",".join(str(table.get("address")) for table in found)
        print(f"\n# That is one pack of {len(found)}. For all: bmsd init --address {addresses}")


def _search_port_of(source: SourceSettings) -> list[Table]:
    """Only a BMS's port: a charger's board must not be sent other protocols' bytes."""
    if not isinstance(source, BmsSettings) or not source.port.exists():
        return []
    try:
        return find_bms(source.port)
    except UserError as error:
        _show(str(error))
        return []


def _show_finding(finding: Finding) -> None:
    print(f"{finding.verdict + ':':<7}{finding.text}")


def _show(line: str) -> None:
    print(f"  {line}", flush=True)


def _in_words(pack: Found) -> str:
    text = pack.driver
    if pack.baud is not None:
        text += f" at {pack.baud} baud"
    if pack.address is not None:
        text += f", address {pack.address}"
    if reading := pack.reading:
        text += f": {reading.voltage_v:.2f} V, {reading.current_a:+.1f} A"
        if reading.cell_voltages_v:
            text += f", {len(reading.cell_voltages_v)} cells"
    return text

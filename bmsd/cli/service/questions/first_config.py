"""Turns the answers to `bmsd init` into the tables of a configuration."""

from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from bmsd.broker import BrokerSettings, split_address
from bmsd.cell.file import builtin_names, find_cell
from bmsd.cell.names import builtin_name
from bmsd.charging.inverter.settings import InverterSettings
from bmsd.cli.service.probe import SERIAL_BMSES
from bmsd.cli.service.questions.answers import (
    absolute_path,
    as_key,
    one_of,
    optional,
    plain_number,
    yes_or_no,
)
from bmsd.cli.service.questions.interview import Interview
from bmsd.cli.service.questions.source import ask_cells, ask_packs, ask_source
from bmsd.daemon.config import BatterySettings, FileSettings
from bmsd.publish.settings import WebSettings
from bmsd.settings import Table, validate

_INVERTERS = ("pylontech", "victron", "sma")


def first_config(interview: Interview) -> Table:
    """Up to the broker's address, the order of the questions is relied on by piped answers."""
    name = interview.get("name", "Name of the battery", as_key(FileSettings, "name"), "battery")
    battery = _battery(interview)
    sources = ask_packs(interview, ask_source(interview))
    source = sources[0]
    mqtt = _mqtt(interview, urlsplit(source.get("url", "")).hostname or "127.0.0.1")
    source |= ask_cells(interview, source, battery["series"])
    keys: Table = {"battery": battery, "source": source}
    if len(sources) > 1:
        packs = [{"name": f"{name}-{each['address']}", **keys, "source": each} for each in sources]
        keys = {"pack": packs}
    keys = {"name": name, **keys, "mqtt": mqtt, "web": _web(interview)}
    # Only a BMS on a cable is sure to bring the cells and temperatures that the limits need.
    keys["inverter"] = _inverter(
        interview if source["driver"] in SERIAL_BMSES else interview.unasked()
    )
    return {key: value for key, value in keys.items() if value}


def _battery(interview: Interview) -> Table:
    def number(key: str, question: str, default: str | None) -> Any:
        return interview.get(key, question, as_key(BatterySettings, key, plain_number), default)

    cell = interview.get("chemistry", "Chemistry (lfp or nmc), or a fitted cell", _cell)
    known = find_cell(cell)
    series = number("series", "Cells in series (a 12 V LFP battery has 4)", "1")
    parallel = number("parallel", "Cells in parallel, within one pack", "1")
    rated_ah = None if known.preset else f"{known.capacity_ah:g}"
    capacity_ah = number("capacity_ah", "Capacity of one cell, in Ah", rated_ah)
    keys = {"cell": cell, "series": series, "parallel": parallel}
    return keys if f"{capacity_ah:g}" == rated_ah else keys | {"capacity_ah": capacity_ah}


def _cell(answer: str) -> str:
    if (name := builtin_name(answer)) in builtin_names():
        return name
    find_cell(str(Path(answer).expanduser()))
    return absolute_path(answer)


def _mqtt(interview: Interview, usual_host: str) -> Table | None:
    usual = f"[{usual_host}]:1883" if ":" in usual_host else f"{usual_host}:1883"
    broker = interview.get("broker", "MQTT broker (HOST:PORT, or none)", optional(_broker), usual)
    if broker is None:
        return None
    keys: Table = {"host": broker.host, "port": broker.tcp_port}
    if broker.tls:
        keys["tls"] = True
    if username := interview.get("username", "User name at the broker", optional(str), "none"):
        keys["username"] = username
    if username or interview.flag("password_file"):
        keys |= interview.secret("password_file", "Its password", "mqtt-password")
    return keys


def _broker(answer: str) -> BrokerSettings:
    return validate(BrokerSettings, split_address(answer))


def _web(interview: Interview) -> Table | None:
    if not interview.get("page", "Serve the status page", yes_or_no, "yes"):
        return None
    question = "May everyone on the home network see it"
    is_open = interview.get("network", question, yes_or_no, "no")
    port = interview.unasked().get("page_port", "Its port", as_key(WebSettings, "port"), "8080")
    return {"host": "0.0.0.0" if is_open else "127.0.0.1", "port": port}


def _inverter(interview: Interview) -> Table | None:
    """On a virtual bus: nobody should steer an inverter before seeing what it would be told."""
    question = f"Try out limits for an inverter on CAN ({', '.join(_INVERTERS)}, or none)"
    protocol = interview.get("inverter", question, optional(one_of(_INVERTERS)), "none")
    if protocol is None:
        return None
    keys: Table = {"protocol": protocol, "interface": "virtual", "channel": "can0"}
    for way in ("charge", "discharge"):
        key = f"max_{way}_a"
        read = as_key(InverterSettings, key, plain_number, max_charge_a=1, max_discharge_a=1)
        keys[key] = interview.get(key, f"Highest {way} current of the whole bank, in A", read)
    return keys

"""Turns the answers to `bmsd init` into a short, commented configuration."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from bmsd.broker import BrokerSettings, split_address
from bmsd.cell.file import builtin_names, find_cell
from bmsd.cli.service.interview import Interview, serial_ports
from bmsd.daemon.config import BatterySettings, FileSettings
from bmsd.driver import find_source
from bmsd.errors import UserError
from bmsd.settings import Settings, suggest, validate

SOURCES = ("serial", "vedirect", "can", "mqtt", "simulator")
CAN_PRESETS = ("ivt-s", "pylontech", "sma", "victron")
_CHEMISTRIES = {"lifepo4": "lfp", "li-ion": "nmc", "nca": "nmc", "lco": "nmc"}
# Enough for a model to accept one key at a time.
_PLACEHOLDERS = {"cell": "-", "battery": {}, "source": {}, "current_a": "-", "voltage_v": "-"}
_COMMENT_COLUMN = 28


def first_config(interview: Interview) -> str:
    name = interview.get("name", "Name of the battery", _key(FileSettings, "name"), "battery")
    lines = [
        "# Made by `bmsd init`. docs/configuration.md lists every key.",
        _line("name", name, "the topics start with bmsd/<name>"),
        *_battery(interview),
        *_source(interview),
        *_mqtt(interview),
        "",
        "# [web]                     # the status page, at http://127.0.0.1:8080/",
        "",
        "# Without [charger], bmsd only monitors. Read docs/charging.md before you add one.",
    ]
    return "\n".join(lines) + "\n"


def _battery(interview: Interview) -> list[str]:
    def number(key: str, question: str, default: str | None) -> Any:
        return interview.get(key, question, _key(BatterySettings, key, _plain_number), default)

    cell = interview.get("chemistry", "Chemistry (lfp or nmc), or a fitted cell", _cell)
    known = find_cell(cell)
    series = number("series", "Cells in series (a 12 V LFP battery has 4)", "1")
    parallel = number("parallel", "Cells in parallel", "1")
    rated_ah = None if known.preset else f"{known.capacity_ah:g}"
    capacity_ah = number("capacity_ah", "Capacity of one cell, in Ah", rated_ah)
    lines = [
        "",
        "[battery]",
        _line("cell", cell, "`bmsd fit` makes a model of your own cell from its logs"),
        _line("series", series),
        _line("parallel", parallel),
    ]
    if f"{capacity_ah:g}" != rated_ah:
        lines.append(_line("capacity_ah", capacity_ah, "of one cell"))
    return lines


def _source(interview: Interview) -> list[str]:
    driver = interview.get("source", f"Source ({', '.join(SOURCES)})", _one_of(SOURCES), "serial")
    lines = ["", "[source]", _line("driver", driver, "docs/sources.md has its other keys")]
    if driver in ("serial", "vedirect"):
        lines.append(_line("port", _port(interview)))
    if driver == "serial":
        lines.append("# Each line is current_a,voltage_v,temperature_c; positive current charges.")
    if driver == "can":
        question = f"Device ({', '.join(CAN_PRESETS)})"
        lines.append(_line("preset", interview.get("can_preset", question, _one_of(CAN_PRESETS))))
        channel = interview.get("can_channel", "SocketCAN interface", str, "can0")
        lines.append(_line("channel", channel))
    if driver == "mqtt":
        for key, quantity, unit, default in (
            ("current_a", "current", "amperes; positive charges", None),
            ("voltage_v", "voltage", "volts", None),
            ("temperature_c", "temperature", "°C", "none"),
        ):
            question = f"Topic of the {quantity} ({unit})"
            if topic := interview.get(f"{quantity}_topic", question, _topic, default):
                lines.append(_line(key, topic, unit))
    return lines


def _port(interview: Interview) -> str:
    ports = serial_ports()
    if interview.will_ask("port"):
        listing = [f"  {number}  {port}" for number, port in enumerate(ports, 1)]
        print("Serial ports:", *listing or ["  none found; is the sensor plugged in?"], sep="\n")
    numbered = {str(number): port for number, port in enumerate(ports, 1)}

    def read(answer: str) -> str:
        if answer.isdecimal() and answer not in numbered:
            raise UserError(f"there is no port number {answer}; give a path")
        return numbered.get(answer) or str(Path(answer).expanduser().absolute())

    default = ports[0] if ports and "by-id" in ports[0] else "/dev/ttyACM0"
    return interview.get("port", "Port (a number or a path)", read, default)


def _mqtt(interview: Interview) -> list[str]:
    broker = interview.get("broker", "MQTT broker (HOST:PORT, or none)", _broker, "127.0.0.1:1883")
    if broker is None:
        return ["", "# [mqtt]                    # without it, nothing goes to a broker"]
    return [
        "",
        f"{'[mqtt]':<{_COMMENT_COLUMN}}# Home Assistant finds the battery by itself",
        _line("host", broker.host),
        _line("port", broker.tcp_port),
        *([_line("tls", True)] if broker.tls else []),
        '# username = "bmsd"',
        '# password_file = "mqtt-password"',
    ]


def _line(key: str, value: object, comment: str = "") -> str:
    setting = tomli_w.dumps({key: value}).rstrip("\n")
    return f"{setting + ' ':<{_COMMENT_COLUMN}}# {comment}" if comment else setting


def _key(model: type[Settings], key: str, tidy: Callable[[str], str] = str) -> Callable[[str], Any]:
    """Reads an answer as the configuration reads that key."""
    others = {name: value for name, value in _PLACEHOLDERS.items() if name in model.model_fields}

    def read(answer: str) -> Any:
        try:
            return getattr(validate(model, others | {key: tidy(answer)}), key)
        except UserError as error:
            raise UserError(str(error).removeprefix(f"{key}: ")) from None

    return read


def _plain_number(answer: str) -> str:
    """As people type it: `280 Ah`, `4S`, `2,9`. A comma before three digits could be either."""
    return re.sub(r",(?!\d{3}$)", ".", re.sub(r"(?i)(?<=[\d ])(ah|s|p)$", "", answer).strip())


def _one_of(choices: Sequence[str]) -> Callable[[str], str]:
    def read(answer: str) -> str:
        if answer.lower() not in choices:
            raise UserError(f"{answer!r} is not on offer; {suggest(answer, choices)}")
        return answer.lower()

    return read


def _cell(answer: str) -> str:
    name = _CHEMISTRIES.get(answer.lower(), answer.lower())
    if name in builtin_names():
        return name
    file = Path(answer).expanduser()
    find_cell(str(file))
    return str(file.absolute())


def _topic(answer: str) -> str | None:
    if answer == "none":
        return None
    _key(find_source("mqtt"), "current_a")(answer)
    return answer


def _broker(answer: str) -> BrokerSettings | None:
    return None if answer.lower() == "none" else validate(BrokerSettings, split_address(answer))

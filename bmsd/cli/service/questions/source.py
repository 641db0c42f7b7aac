"""The questions of `bmsd init` that make the `[source]` table."""

import re
from collections.abc import Callable
from pathlib import Path

from bmsd.broker import BrokerSettings, split_address
from bmsd.cli.service.probe import SERIAL_BMSES, find_bms
from bmsd.cli.service.questions import answers
from bmsd.cli.service.questions.answers import absolute_path, as_key, optional
from bmsd.cli.service.questions.interview import Interview, serial_ports
from bmsd.cli.service.questions.source_names import ANY_BMS, Offer, find_offer, listing
from bmsd.driver import find_source
from bmsd.errors import UserError
from bmsd.settings import Table, validate

CAN_PRESETS = ("ivt-s", "pylontech", "sma", "victron")
_PREFIXES = {
    "esphome-jk": "the ESPHome node's topic_prefix",
    "batmon": "the device's alias in batmon-ha",
    "venus": "N/<portal id>/battery/<instance>",
}
_SHARING_A_BUS = ("jk-pb", "pace", "pylontech", "seplos")
_WITHOUT_CELLS = ("vedirect", "can", "ina226", "ina228")
_NEVER_WITH_CELLS = (*_WITHOUT_CELLS, "replay", "simulator", "serial")
# For each driver, the word for a reading's name, and a name that is always valid.
_NAMED_READINGS = {"mqtt": ("topic", "-"), "home-assistant": ("entity", "sensor.any")}
_POWER = re.compile(r"[._]power(_\d+)?$")


def ask_source(interview: Interview) -> Table:
    if interview.will_ask("source"):
        print("Sources:", listing(), sep="\n")
    return _table(interview, interview.get("source", "Source", find_offer, "serial"), "port")


def ask_packs(interview: Interview, source: Table) -> list[Table]:
    """The source of each pack on the bus."""
    driver = source["driver"]
    if driver not in SERIAL_BMSES:
        if len(_flagged_addresses(interview)) > 1:
            raise UserError(f"--address: {driver} reads one battery; see config/packs.toml")
        return [source]
    check = as_key(find_source(driver), "address", port=source["port"])

    def read(answer: str) -> list[Table]:
        return [source | {"address": check(str(each))} for each in answers.addresses(answer)]

    interview = interview if driver in _SHARING_A_BUS else interview.unasked()
    question = "Several packs on this bus? Their addresses, as in 1,2"
    return interview.get("address", question, optional(read), "no") or [source]


def _flagged_addresses(interview: Interview) -> list[int]:
    return interview.unasked().get("address", "Address", optional(answers.addresses), "no") or []


def ask_cells(interview: Interview, source: Table, series: int) -> Table:
    """The keys that add cell voltages to a source that does not bring them by itself."""
    driver = source["driver"]
    if driver in _NAMED_READINGS and "preset" not in source:
        noun, check = _NAMED_READINGS[driver][0], _reading_name(driver)

        def read_names(answer: str) -> list[str]:
            return [check(name) for name in answers.numbered(answer, series)]

        question = f"{noun.capitalize()} of the first cell's voltage; the others are counted up"
        names = interview.get("cells", question, optional(read_names), "none")
        return {"cell_voltages_v": names} if names else {}
    if series == 1:
        return {}
    if driver == "serial":
        question = "Does each line end with the cell voltages"
        if interview.get("cells", question, answers.yes_or_no, "no"):
            cells = [f"cell{number}_v" for number in range(1, series + 1)]
            return {"fields": ["current_a", "voltage_v", "temperature_c", *cells]}
    if driver in _WITHOUT_CELLS:
        question = "A second source for the cell voltages, such as jk or bluetooth"
        if offer := interview.get("cells", question, optional(_offer_with_cells), "none"):
            second = _table(interview, offer, "cells_port")
            if "port" in second and second["port"] == source.get("port"):
                raise UserError("--cells-port: is the first source's; the BMS needs its own")
            if offer.name in _NAMED_READINGS:
                second |= ask_cells(interview.without("cells"), second, series)
            return {"cells_from": second}
    return {}


def _offer_with_cells(answer: str) -> Offer:
    if (offer := find_offer(answer)).name in _NEVER_WITH_CELLS:
        raise UserError(f"{offer.name} gives no cell voltages; name a BMS, or none")
    return offer


def _table(interview: Interview, offer: Offer, port_key: str) -> Table:
    driver = offer.driver
    if driver in (ANY_BMS, *SERIAL_BMSES):
        return _serial_bms(interview, driver, _port(interview, port_key, "ttyUSB0"))
    keys: Table = {"driver": driver}
    if offer.preset:
        keys |= _preset(interview, offer.preset)
    elif driver in _NAMED_READINGS:
        keys |= _home_assistant(interview) if driver == "home-assistant" else {}
        keys |= _readings(interview, driver)
    elif driver in ("serial", "vedirect"):
        keys["port"] = _port(interview, "port", "ttyACM0" if driver == "serial" else "ttyUSB0")
    elif driver == "can":
        question = f"Device ({', '.join(CAN_PRESETS)})"
        keys["preset"] = interview.get("can_preset", question, answers.one_of(CAN_PRESETS))
        keys["channel"] = interview.get("can_channel", "SocketCAN interface", str, "can0")
    elif driver == "bluetooth":
        question = "The BMS's Bluetooth address, or the name that its app shows"
        keys["device"] = interview.get("device", question, as_key(find_source(driver), "device"))
    elif driver in ("ina226", "ina228"):
        read = as_key(find_source(driver), "shunt_ohm", answers.shunt_ohm)
        keys["shunt_ohm"] = interview.get("shunt", "Shunt (in ohms, or as 500 A 50 mV)", read)
    elif driver == "replay":
        keys["path"] = interview.get("log", "The log's file", absolute_path)
    return keys


def _serial_bms(interview: Interview, driver: str, port: str) -> Table:
    keys: Table = {"driver": driver, "port": port}
    if (address := next(iter(_flagged_addresses(interview)), None)) is not None:
        keys["address"] = address
    if driver == ANY_BMS:
        found = find_bms(Path(port), all_packs=address is not None)
        if not (found := [table for table in found if address in (None, table.get("address"))]):
            raise UserError(f"{port}: no BMS was found; mend the wiring, or name its maker")
        return found[0]
    return keys


def _port(interview: Interview, key: str, usual_device: str) -> str:
    ports = serial_ports()
    if interview.will_ask(key):
        lines = [f"  {number}  {port}" for number, port in enumerate(ports, 1)]
        print("Serial ports:", *lines or ["  none found; is the sensor plugged in?"], sep="\n")
    numbered = {str(number): port for number, port in enumerate(ports, 1)}

    def read(answer: str) -> str:
        if answer.isdecimal() and answer not in numbered:
            raise UserError(f"there is no port number {answer}; give a path")
        return numbered.get(answer) or absolute_path(answer)

    default = ports[0] if ports and "/by-" in ports[0] else f"/dev/{usual_device}"
    return interview.get(key, "Port (a number or a path)", read, default if key == "port" else None)


def _preset(interview: Interview, preset: str) -> Table:
    read = as_key(find_source("mqtt"), "prefix", preset=preset)
    prefix = interview.get("prefix", f"Start of the topics ({_PREFIXES[preset]})", read)
    keys: Table = {"preset": preset, "prefix": prefix}
    if preset == "venus":
        keys["broker"] = interview.get("host", "Address of the GX device", _broker, "venus.local")
    return keys


def _broker(answer: str) -> Table:
    keys = split_address(answer)
    validate(BrokerSettings, keys)
    return {key: value for key, value in keys.items() if value}


def _home_assistant(interview: Interview) -> Table:
    from bmsd_drivers.home_assistant.source import HomeAssistantSettings

    read = as_key(HomeAssistantSettings, "url", current_a="sensor.any", voltage_v="sensor.any")
    usual = HomeAssistantSettings.model_fields["url"].default
    keys: Table = {"url": interview.get("host", "Address of Home Assistant", read, usual)}
    question = "Long-lived access token (from your profile's Security page)"
    return keys | interview.secret("token_file", question, "home-assistant-token")


def _readings(interview: Interview, driver: str) -> Table:
    noun, check = _NAMED_READINGS[driver][0], _reading_name(driver)
    # Home Assistant states the units itself.
    flow = "current or power" if noun == "entity" else "current, in amperes"
    keys = {}
    for key, quantity, what, default in (
        ("current_a", "current", f"{flow} (positive charges)", None),
        ("voltage_v", "voltage", "pack's voltage", None),
        ("temperature_c", "temperature", "temperature of a cell", "none"),
    ):
        read = check if default is None else optional(_reading_name(driver, key))
        if name := interview.get(
            f"{quantity}_{noun}", f"{noun.capitalize()} of the {what}", read, default
        ):
            # An inverter's integration often has only the battery's power.
            is_power = noun == "entity" and key == "current_a" and _POWER.search(name)
            keys["power_w" if is_power else key] = name
    if driver == "home-assistant":
        question = "Entity of the BMS's own SOC"
        if name := interview.get("soc_entity", question, optional(check), "none"):
            keys["bms_soc_percent"] = name
    return keys


def _reading_name(driver: str, key: str = "current_a") -> Callable[[str], str]:
    valid = _NAMED_READINGS[driver][1]
    check = as_key(find_source(driver), key, current_a=valid, voltage_v=valid)

    def read(answer: str) -> str:
        check(answer)
        return answer

    return read

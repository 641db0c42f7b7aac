"""The frames of hexadecimal text that Seplos, Pace and Pylontech share.

A frame's body is its version byte and then its information.
"""

import re
import struct
from typing import NamedTuple

from bmsd_drivers.bms.dialect import Command, Frame, Framing, Unusable, words

ANALOG, STATUS = 0x42, 0x44
PACE_VERSION = 0x25
_BATTERY = 0x46
_FRAME = re.compile(rb"~((?:[0-9A-Fa-f]{2}){6,})([0-9A-Fa-f]{4})\r")
# The byte holds a command in a request, and a return code in a reply.
_RETURN_CODES = (*range(0x10), 0x90, 0x91)
# After the version, a flag, and the address or the count of packs.
_CELL_COUNT_AT = 3
_MOST_PROBES = 16


class Analog(NamedTuple):
    """The first pack of a reply to ANALOG. Only the cells have the same unit in every dialect."""

    cell_voltages_v: list[float]
    probes: tuple[int, ...]
    current: int
    voltage: int
    remaining: int
    item_count: int
    tail: bytes

    def voltage_v(self, counts_per_volt: int) -> float:
        """Checked against the cells, since the version does not tell the dialects apart."""
        voltage_v, cells_v = self.voltage / counts_per_volt, sum(self.cell_voltages_v)
        if voltage_v and cells_v and not 1 / 3 < voltage_v / cells_v < 3:
            raise Unusable("the pack's voltage does not fit its cells, so this is another protocol")
        return voltage_v


def request(version: int, address: int, command: int) -> bytes:
    text = b"%02X%02X%02X%02XE002%02X" % (version, address, _BATTERY, command, address)
    return b"~%s%04X\r" % (text, -sum(text) & 0xFFFF)


def parse(data: bytes) -> Frame | None:
    match = _FRAME.match(data)
    if not match or (sum(match[1]) + int(match[2], 16)) & 0xFFFF:
        return None
    raw = bytes.fromhex(match[1].decode())
    version, address, _, code, length = struct.unpack_from(">4BH", raw)
    if length & 0xFFF != 2 * len(raw[6:]):
        return None
    if code not in _RETURN_CODES:
        # A Pace can be asked for another pack's readings, and sends them under its own address.
        is_relayed = version == PACE_VERSION and raw[6:] not in (b"", b"\xff", bytes([address]))
        return Frame(match.end(), True, address, None if is_relayed else code)
    return Frame(match.end(), False, address, None, bytes([version]) + raw[6:], 0, code != 0)


def analog(body: bytes, is_pace: bool = False) -> Analog:
    if (body[0] == PACE_VERSION) != is_pace:
        raise Unusable(f"the reply has version {body[0]:02X}, so this is another protocol")
    cells_mv = words(body, _CELL_COUNT_AT + 1, body[_CELL_COUNT_AT])
    at = _CELL_COUNT_AT + 1 + 2 * len(cells_mv)
    probes = words(body, at + 1, body[at])
    at += 1 + 2 * len(probes)
    current, voltage, remaining, item_count = struct.unpack_from(">hHHB", body, at)
    cells_v = [mv / 1000 for mv in cells_mv]
    return Analog(cells_v, probes, current, voltage, remaining, item_count, body[at + 7 :])


def pack_status(body: bytes) -> bytes:
    """What follows the alarms of each cell and probe in a reply to STATUS; empty in any other."""
    try:
        at = _CELL_COUNT_AT + 1 + body[_CELL_COUNT_AT]
        probes = body[at]
    except IndexError:
        return b""
    # The high byte of a cell's millivolts is none of the alarm codes.
    are_codes = all(code <= 2 or code >= 0x80 for code in body[_CELL_COUNT_AT + 1 : at])
    return body[at + 1 + probes :] if are_codes and 0 < probes <= _MOST_PROBES else b""


def _is_analog(body: bytes) -> bool:
    has_room = len(body) > _CELL_COUNT_AT and len(body) > 12 + 2 * body[_CELL_COUNT_AT]
    return has_room and not pack_status(body)


FRAMING = Framing(re.compile(b"~"), parse)
ASK_STATUS = Command(STATUS, fits=lambda body: bool(pack_status(body)))
ASK_ANALOG = Command(ANALOG, fits=_is_analog)

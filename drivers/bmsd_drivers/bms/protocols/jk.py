"""JK (Jikong), on the UART socket marked GPS."""

import re
import struct

from bmsd.sample import Alarm, BmsView, alarms_in, soc_fraction
from bmsd_drivers.bms.dialect import (
    Command,
    Dialect,
    Frame,
    Framing,
    Reading,
    Replies,
    Unusable,
    body_of,
)
from bmsd_drivers.bms.settings import BmsSettings

READ_ALL = 0x06
_READ_ONE = 0x03
_HEAD_BYTES, _TAIL_BYTES = 11, 9
_END = 0x68
_CELLS, _PASSWORD, _VERSION = 0x79, 0xB2, 0xC0
_WIDTHS = {
    **dict.fromkeys(b"\x85\x86\x9d\xa9\xab\xac\xae\xaf\xb1\xb3\xb8\xc0", 1),
    **dict.fromkeys(b"\x89\xaa\xb5\xb6\xb9", 4),
    _PASSWORD: 10,
    0xB4: 8,
    0xB7: 15,
    0xBA: 24,
}
_ALARMS = {
    0: Alarm.LOW_SOC,
    1: Alarm.MOSFET_HOT,
    2: Alarm.HIGH_VOLTAGE,
    3: Alarm.LOW_VOLTAGE,
    4: Alarm.HOT,
    5: Alarm.CHARGE_OVERCURRENT,
    6: Alarm.DISCHARGE_OVERCURRENT,
    7: Alarm.IMBALANCE,
    8: Alarm.HOT,
    9: Alarm.COLD,
    10: Alarm.CELL_HIGH_VOLTAGE,
    11: Alarm.CELL_LOW_VOLTAGE,
}


def request(address: int, command: int) -> bytes:
    head = b"NW\x00\x13" + bytes(4) + bytes([command, 3, 0]) + bytes(5) + bytes([_END])
    return head + sum(head).to_bytes(4)


def parse(data: bytes) -> Frame | None:
    size = int.from_bytes(data[2:4]) + 2
    if not _HEAD_BYTES + _TAIL_BYTES < size <= len(data) or data[size - 5] != _END:
        return None
    if sum(data[: size - 4]) & 0xFFFF != int.from_bytes(data[size - 2 : size]):
        return None
    body = data[_HEAD_BYTES : size - _TAIL_BYTES]
    command = READ_ALL if data[8] == _READ_ONE and body[0] == _CELLS else data[8]
    return Frame(size, is_request=data[10] == 0 and len(body) == 1, command=command, body=body)


def decode(replies: Replies) -> Reading:
    fields = _fields(body_of(replies, READ_ALL))

    def value(tag: int) -> int:
        return int.from_bytes(fields[tag])

    def limit_a(tag: int) -> float | None:
        return float(value(tag)) if any(fields.get(tag, b"")) else None

    if fields.get(_VERSION) != b"\x01":
        raise Unusable("this firmware has an older encoding of the current, which bmsd cannot read")
    magnitude_a = (value(0x84) & 0x7FFF) / 100
    return Reading(
        magnitude_a if value(0x84) & 0x8000 else 0.0 - magnitude_a,
        value(0x83) / 100,
        [float(raw if raw <= 100 else 100 - raw) for raw in (value(0x81), value(0x82))],
        [mv / 1000 for _, mv in struct.iter_unpack(">BH", fields[_CELLS][1:])],
        BmsView(
            soc_fraction(value(0x85), 100),
            allows_charge=bool(value(0x8C) & 1),
            allows_discharge=bool(value(0x8C) & 2),
            alarms=alarms_in(value(0x8B), _ALARMS),
            charge_current_limit_a=limit_a(0x99),
            discharge_current_limit_a=limit_a(0x97),
        ),
    )


def _fields(body: bytes) -> dict[int, bytes]:
    fields: dict[int, bytes] = {}
    at = 0
    while at + 1 < len(body):
        tag = body[at]
        end = at + 1 + (1 + body[at + 1] if tag == _CELLS else _WIDTHS.get(tag, 2))
        # A later field of unknown width puts the walk out of step, so the first value stands.
        if tag != _PASSWORD and end <= len(body):
            fields.setdefault(tag, body[at + 1 : end])
        at = end
    return fields


DIALECT = Dialect(
    "jk",
    Framing(re.compile(b"NW"), parse),
    request,
    decode,
    (Command(READ_ALL),),
    bauds=(115_200,),
    pause_s=0.1,
    timeout_s=5.0,
)


class JkSettings(BmsSettings):
    dialect = DIALECT

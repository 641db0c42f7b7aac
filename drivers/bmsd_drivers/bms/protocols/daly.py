"""Daly's boards with 13-byte frames; not its Modbus or Sinowealth models."""

import math
import re
import struct
from functools import partial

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

PACK, STATE, COUNTS, CELLS, PROBES, ALARMS = 0x90, 0x93, 0x94, 0x95, 0x96, 0x98
_SIZE = 13
# Board 1 is asked as 0x40, or as 0x80 on the Bluetooth socket, and answers as 1.
_FIRST_BOARD, _BLUETOOTH_SOCKET = 0x40, 0x80
_BOARDS = 16
_ZERO_CURRENT, _ZERO_C = 30_000, 40
_DIRECTIONS = {1: 1, 2: -1}
# Which byte of COUNTS counts them, and how they lie in a frame.
_LISTS = {CELLS: (0, "3H"), PROBES: (1, "7B")}
_ALARMS = {
    1: Alarm.CELL_HIGH_VOLTAGE,
    3: Alarm.CELL_LOW_VOLTAGE,
    5: Alarm.HIGH_VOLTAGE,
    7: Alarm.LOW_VOLTAGE,
    9: Alarm.HOT,
    11: Alarm.COLD,
    13: Alarm.HOT,
    15: Alarm.COLD,
    17: Alarm.CHARGE_OVERCURRENT,
    19: Alarm.DISCHARGE_OVERCURRENT,
    23: Alarm.LOW_SOC,
    25: Alarm.IMBALANCE,
    **dict.fromkeys(range(32, 56), Alarm.INTERNAL),
}


def request(address: int, command: int) -> bytes:
    head = bytes([0xA5, address, command, 8]) + bytes(8)
    return head + bytes([sum(head) & 0xFF])


def parse(data: bytes) -> Frame | None:
    if len(data) < _SIZE or data[3] != 8 or sum(data[: _SIZE - 1]) & 0xFF != data[_SIZE - 1]:
        return None
    sender, command, body = data[1], data[2], data[4 : _SIZE - 1]
    if sender > _BOARDS:
        return Frame(_SIZE, True, sender, command)
    address = _FIRST_BOARD + sender - 1
    return Frame(_SIZE, False, address, command, body, part=body[0] if command in _LISTS else 0)


def decode(replies: Replies) -> Reading:
    pack, current, soc = struct.unpack(">H2xHH", body_of(replies, PACK))
    if pack and not current:
        raise Unusable("the BMS reports no current")
    view = BmsView(
        soc_fraction(soc, 1000),
        alarms=alarms_in(int.from_bytes(body_of(replies, ALARMS), "little"), _ALARMS),
    )
    if state := body_of(replies, STATE):
        view = view._replace(allows_charge=bool(state[1]), allows_discharge=bool(state[2]))
    return Reading(
        (_ZERO_CURRENT - current) / 10,
        pack / 10,
        [float(raw - _ZERO_C) for raw in _listed(PROBES, replies)],
        [mv / 1000 for mv in _listed(CELLS, replies)],
        view,
        _DIRECTIONS.get(state[0], 0) if state else 0,
    )


def _count(command: int, replies: Replies) -> int:
    counts = body_of(replies, COUNTS)
    return counts[_LISTS[command][0]] if counts else 0


def _frames(command: int, replies: Replies) -> int:
    return max(1, math.ceil(_count(command, replies) / int(_LISTS[command][1][0])))


def _listed(command: int, replies: Replies) -> list[int]:
    """All or nothing. Places beyond the count hold stale data."""
    needed = _frames(command, replies)
    bodies = replies.get(command, ())[:needed]
    if [body[0] for body in bodies] not in ([*range(needed)], [*range(1, needed + 1)]):
        return []
    layout = f">x{_LISTS[command][1]}"
    values = [value for body in bodies for value in struct.unpack_from(layout, body)]
    return values[: _count(command, replies)]


DIALECT = Dialect(
    "daly",
    Framing(re.compile(b"\xa5"), parse),
    request,
    decode,
    (
        Command(COUNTS),
        Command(CELLS, frames=partial(_frames, CELLS)),
        Command(PROBES, frames=partial(_frames, PROBES)),
        Command(ALARMS),
        Command(STATE),
        Command(PACK),
    ),
    bauds=(9600,),
    addresses=(_FIRST_BOARD, _BLUETOOTH_SOCKET, *range(_FIRST_BOARD + 1, _FIRST_BOARD + _BOARDS)),
    timeout_s=0.5,
    answers_as={_BLUETOOTH_SOCKET: _FIRST_BOARD},
)


class DalySettings(BmsSettings):
    dialect = DIALECT

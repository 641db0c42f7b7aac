"""JBD (Jiabaida), also sold as Xiaoxiang and Overkill Solar."""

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
    body_of,
    words,
)
from bmsd_drivers.bms.settings import BmsSettings

BASIC, CELLS = 0x03, 0x04
_READ, _WRITE, _END = 0xA5, 0x5A, 0x77
_ZERO_C = 2731
_ALARMS = {
    0: Alarm.CELL_HIGH_VOLTAGE,
    1: Alarm.CELL_LOW_VOLTAGE,
    2: Alarm.HIGH_VOLTAGE,
    3: Alarm.LOW_VOLTAGE,
    4: Alarm.HOT,
    5: Alarm.COLD,
    6: Alarm.HOT,
    7: Alarm.COLD,
    8: Alarm.CHARGE_OVERCURRENT,
    9: Alarm.DISCHARGE_OVERCURRENT,
    10: Alarm.SHORT_CIRCUIT,
    11: Alarm.INTERNAL,
    12: Alarm.OTHER,
}


def request(address: int, command: int) -> bytes:
    return bytes([0xDD, _READ, command, 0, *(-command & 0xFFFF).to_bytes(2), _END])


def parse(data: bytes) -> Frame | None:
    if len(data) < 7 or len(data) < (size := data[3] + 7) or data[size - 1] != _END:
        return None
    if (sum(data[2 : size - 3]) + int.from_bytes(data[size - 3 : size - 1])) & 0xFFFF:
        return None
    if data[1] in (_READ, _WRITE):
        return Frame(size, is_request=True, command=data[2])
    return Frame(size, command=data[1], body=data[4 : size - 3], is_refusal=data[2] != 0)


def decode(replies: Replies) -> Reading:
    basic, cells = body_of(replies, BASIC), body_of(replies, CELLS)
    pack, current, trips, soc, mosfets, count, probes = struct.unpack_from(">Hh12xHx4B", basic)
    # Boards that count in 0.1 A set the top bit of the byte after the probes, as aiobmsble has it.
    is_coarse = basic[23 + 2 * probes :][:1] >= b"\x80"
    return Reading(
        current / (10 if is_coarse else 100),
        pack / 100,
        [(raw - _ZERO_C) / 10 for raw in words(basic, 23, probes)],
        [mv / 1000 for mv in words(cells, 0, count)] if len(cells) >= 2 * count else [],
        BmsView(
            soc_fraction(soc, 100),
            allows_charge=bool(mosfets & 1),
            allows_discharge=bool(mosfets & 2),
            alarms=alarms_in(trips, _ALARMS),
        ),
    )


DIALECT = Dialect(
    "jbd",
    Framing(re.compile(b"\xdd"), parse),
    request,
    decode,
    (Command(CELLS), Command(BASIC)),
    bauds=(9600,),
)


class JbdSettings(BmsSettings):
    dialect = DIALECT

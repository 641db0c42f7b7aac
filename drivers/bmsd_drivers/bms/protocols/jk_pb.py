"""JK's PB ("inverter") series, on RS485.

A request has the form of a Modbus write, but its register only triggers a reply.
"""

import re
import struct

from bmsd.sample import Alarm, BmsView, alarms_in, soc_fraction
from bmsd_drivers.bms.dialect import Command, Dialect, Frame, Framing, Reading, Replies, body_of
from bmsd_drivers.bms.settings import BmsSettings

STATUS, SETTINGS = 0x20, 0x1E
_HEADER = b"\x55\xaa\xeb\x90"
_BODY_BYTES, _ACKNOWLEDGEMENT_BYTES, _REQUEST_BYTES = 300, 8, 11
_COMMAND_OF_TYPE = {2: STATUS, 1: SETTINGS}
_MOST_CELLS = 32
# Bit 19, a reminder to change the password, is no alarm.
_ALARMS = {
    1: Alarm.MOSFET_HOT,
    4: Alarm.CELL_HIGH_VOLTAGE,
    5: Alarm.HIGH_VOLTAGE,
    6: Alarm.CHARGE_OVERCURRENT,
    7: Alarm.SHORT_CIRCUIT,
    8: Alarm.HOT,
    9: Alarm.COLD,
    11: Alarm.CELL_LOW_VOLTAGE,
    12: Alarm.LOW_VOLTAGE,
    13: Alarm.DISCHARGE_OVERCURRENT,
    14: Alarm.SHORT_CIRCUIT,
    15: Alarm.HOT,
}


def request(address: int, command: int) -> bytes:
    head = bytes([address, 0x10, 0x16, command, 0, 1, 2, 0, 0])
    return head + _crc(head).to_bytes(2, "little")


def parse(data: bytes) -> Frame | None:
    if not data.startswith(_HEADER):
        is_whole = len(data) >= _REQUEST_BYTES and _crc(data[:_REQUEST_BYTES]) == 0
        return Frame(_REQUEST_BYTES, True, data[0], data[3]) if is_whole else None
    if len(data) < _BODY_BYTES or sum(data[: _BODY_BYTES - 1]) & 0xFF != data[_BODY_BYTES - 1]:
        return None
    # Only the acknowledgement names the pack. Some boards put a zero before it.
    for at in (_BODY_BYTES, _BODY_BYTES + 1):
        end = at + _ACKNOWLEDGEMENT_BYTES
        if end <= len(data) and data[at + 1 : at + 3] == b"\x10\x16" and _crc(data[at:end]) == 0:
            if (command := _COMMAND_OF_TYPE.get(data[4])) is None:
                # What another master asked for may hold the PIN.
                return Frame(end, address=data[at], command=data[at + 3], is_refusal=True)
            return Frame(end, address=data[at], command=command, body=data[:_BODY_BYTES])
    return None


def decode(replies: Replies) -> Reading:
    status = body_of(replies, STATUS)
    *cells_mv, present = struct.unpack_from(f"<{_MOST_CELLS}HI", status, 6)
    cells_v = [mv / 1000 for index, mv in enumerate(cells_mv) if present >> index & 1]
    pack_mv, current_ma, *probes, alarms = struct.unpack_from("<I4xi2hI", status, 150)
    # A board with two probes leaves the places of the others at zero.
    if any(more := struct.unpack_from("<2h", status, 256)) or min(map(abs, probes)) < 30:
        probes += more
    view = BmsView(
        soc_fraction(status[173], 100),
        allows_charge=bool(status[198]),
        allows_discharge=bool(status[199]),
        alarms=alarms_in(alarms, _ALARMS),
    )
    if settings := body_of(replies, SETTINGS):
        cell_mv, charge_ma, discharge_ma = struct.unpack_from("<I8xI8xI", settings, 38)
        view = view._replace(
            charge_voltage_limit_v=cell_mv * len(cells_v) / 1000 or None,
            charge_current_limit_a=charge_ma / 1000 or None,
            discharge_current_limit_a=discharge_ma / 1000 or None,
        )
    return Reading(current_ma / 1000, pack_mv / 1000, [raw / 10 for raw in probes], cells_v, view)


def _crc(data: bytes) -> int:
    """Modbus's. It is 0 over a message that ends in its own."""
    crc = 0xFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0xA001 if crc & 1 else 0)
    return crc


DIALECT = Dialect(
    "jk-pb",
    Framing(re.compile(_HEADER + b"|.\x10\x16.\x00\x01\x02", re.DOTALL), parse),
    request,
    decode,
    (Command(SETTINGS, every_s=30.0), Command(STATUS)),
    bauds=(115_200,),
    addresses=(*range(1, 16), 0),
    pause_s=0.1,
    master_address=0,
)


class JkPbSettings(BmsSettings):
    dialect = DIALECT

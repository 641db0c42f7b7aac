"""One Pylontech module, on its RS485 socket."""

import struct
from functools import partial

from bmsd.sample import Alarm, BmsView, alarms_in, soc_fraction
from bmsd_drivers.bms.dialect import Command, Dialect, Reading, Replies, body_of
from bmsd_drivers.bms.protocols import hex_text
from bmsd_drivers.bms.settings import RackSettings

LIMITS = 0x92
_LIMITS = struct.Struct(">2xH2xhhB")
_ZERO_C = 2731
_TRIPS_AT, _MOSFETS_AT = 3, 4
_ALARMS = {
    0: Alarm.HIGH_VOLTAGE,
    1: Alarm.CELL_LOW_VOLTAGE,
    2: Alarm.CHARGE_OVERCURRENT,
    4: Alarm.DISCHARGE_OVERCURRENT,
    5: Alarm.HOT,
    6: Alarm.HOT,
    7: Alarm.LOW_VOLTAGE,
}


def decode(replies: Replies) -> Reading:
    pack = hex_text.analog(body_of(replies, hex_text.ANALOG))
    remaining, full = pack.remaining, int.from_bytes(pack.tail[:2])
    if pack.item_count == 4:
        # Above 65 Ah, wider fields take over.
        remaining, full = int.from_bytes(pack.tail[4:7]), int.from_bytes(pack.tail[7:10])
    view = BmsView(soc_fraction(min(remaining, full), full))
    status = hex_text.pack_status(body_of(replies, hex_text.STATUS))
    if len(status) > _MOSFETS_AT:
        view = view._replace(
            allows_charge=bool(status[_MOSFETS_AT] & 2),
            allows_discharge=bool(status[_MOSFETS_AT] & 4),
            alarms=alarms_in(status[_TRIPS_AT], _ALARMS),
        )
    if limits := body_of(replies, LIMITS):
        charge_mv, charge, discharge, flags = _LIMITS.unpack_from(limits)
        view = view._replace(
            allows_charge=bool(flags & 0x80) and view.allows_charge is not False,
            allows_discharge=bool(flags & 0x40) and view.allows_discharge is not False,
            charge_voltage_limit_v=charge_mv / 1000 or None,
            charge_current_limit_a=abs(charge) / 10,
            discharge_current_limit_a=abs(discharge) / 10,
        )
    # The first probe is on the board, and a sixth is on the MOSFETs.
    temperatures_c = [(raw - _ZERO_C) / 10 for raw in pack.probes[1:5]]
    return Reading(
        pack.current / 10, pack.voltage_v(1000), temperatures_c, pack.cell_voltages_v, view
    )


DIALECT = Dialect(
    "pylontech",
    hex_text.FRAMING,
    partial(hex_text.request, 0x20),
    decode,
    (
        Command(LIMITS, fits=lambda body: _LIMITS.size <= len(body) <= _LIMITS.size + 4),
        hex_text.ASK_STATUS,
        hex_text.ASK_ANALOG,
    ),
    bauds=(115_200, 9600),
    addresses=tuple(range(2, 18)),
)


class PylontechSettings(RackSettings):
    dialect = DIALECT

"""Seplos version 2. Version 3 speaks Modbus."""

from functools import partial

from bmsd.sample import Alarm, BmsView, alarms_in, soc_fraction
from bmsd_drivers.bms.dialect import Dialect, Reading, Replies, body_of, words
from bmsd_drivers.bms.protocols import hex_text
from bmsd_drivers.bms.settings import RackSettings

_ZERO_C = 2731
_MOSFETS_AT = 9
# The trips among the six event bytes, counted from the low bit of the first.
_ALARMS = {
    **dict.fromkeys(range(8), Alarm.INTERNAL),
    9: Alarm.CELL_HIGH_VOLTAGE,
    11: Alarm.CELL_LOW_VOLTAGE,
    13: Alarm.HIGH_VOLTAGE,
    15: Alarm.LOW_VOLTAGE,
    17: Alarm.HOT,
    19: Alarm.COLD,
    21: Alarm.HOT,
    23: Alarm.COLD,
    25: Alarm.HOT,
    27: Alarm.COLD,
    28: Alarm.MOSFET_HOT,
    33: Alarm.CHARGE_OVERCURRENT,
    **dict.fromkeys((35, 36, 38), Alarm.DISCHARGE_OVERCURRENT),
    **dict.fromkeys((37, 39), Alarm.SHORT_CIRCUIT),
    43: Alarm.LOW_SOC,
}


def decode(replies: Replies) -> Reading:
    pack = hex_text.analog(body_of(replies, hex_text.ANALOG))
    voltage_v = pack.voltage_v(100)
    view = BmsView(soc_fraction(words(pack.tail, 2, 1)[0], 1000))
    status = hex_text.pack_status(body_of(replies, hex_text.STATUS))
    if len(status) > _MOSFETS_AT:
        view = view._replace(
            allows_charge=bool(status[_MOSFETS_AT] & 2),
            allows_discharge=bool(status[_MOSFETS_AT] & 1),
            alarms=alarms_in(int.from_bytes(status[3:_MOSFETS_AT], "little"), _ALARMS),
        )
    # The last two probes are in the air and on the MOSFETs.
    temperatures_c = [(raw - _ZERO_C) / 10 for raw in pack.probes[:-2]]
    return Reading(pack.current / 100, voltage_v, temperatures_c, pack.cell_voltages_v, view)


DIALECT = Dialect(
    "seplos",
    hex_text.FRAMING,
    partial(hex_text.request, 0x20),
    decode,
    (hex_text.ASK_STATUS, hex_text.ASK_ANALOG),
    bauds=(19_200, 9600),
    addresses=tuple(range(16)),
)


class SeplosSettings(RackSettings):
    dialect = DIALECT

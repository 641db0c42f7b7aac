"""Pace, protocol version 25: the BMS inside many rack batteries."""

from functools import partial

from bmsd.sample import Alarm, BmsView, alarms_in, soc_fraction
from bmsd_drivers.bms.dialect import Dialect, Reading, Replies, body_of
from bmsd_drivers.bms.protocols import hex_text
from bmsd_drivers.bms.settings import RackSettings

_ZERO_C = 2730
_MOSFETS_AT = 5
# Bit 15 only says that the pack is full.
_ALARMS = {
    0: Alarm.CELL_HIGH_VOLTAGE,
    1: Alarm.CELL_LOW_VOLTAGE,
    2: Alarm.HIGH_VOLTAGE,
    3: Alarm.LOW_VOLTAGE,
    4: Alarm.CHARGE_OVERCURRENT,
    5: Alarm.DISCHARGE_OVERCURRENT,
    6: Alarm.SHORT_CIRCUIT,
    **dict.fromkeys((8, 9, 13), Alarm.HOT),
    **dict.fromkeys((10, 11, 14), Alarm.COLD),
    12: Alarm.MOSFET_HOT,
}


def decode(replies: Replies) -> Reading:
    pack = hex_text.analog(body_of(replies, hex_text.ANALOG), is_pace=True)
    # The item count is unreliable, but the full capacity always comes first.
    full = int.from_bytes(pack.tail[:2])
    view = BmsView(soc_fraction(min(pack.remaining, full), full))
    status = hex_text.pack_status(body_of(replies, hex_text.STATUS))
    if len(status) > _MOSFETS_AT:
        view = view._replace(
            allows_charge=bool(status[_MOSFETS_AT] & 2),
            allows_discharge=bool(status[_MOSFETS_AT] & 4),
            alarms=alarms_in(int.from_bytes(status[3:_MOSFETS_AT], "little"), _ALARMS),
        )
    # Up to four probes on the cells; then the MOSFETs' and the air's.
    temperatures_c = [(raw - _ZERO_C) / 10 for raw in pack.probes[:-2][:4]]
    return Reading(
        pack.current / 100, pack.voltage_v(1000), temperatures_c, pack.cell_voltages_v, view
    )


DIALECT = Dialect(
    "pace",
    hex_text.FRAMING,
    partial(hex_text.request, hex_text.PACE_VERSION),
    decode,
    (hex_text.ASK_STATUS, hex_text.ASK_ANALOG),
    bauds=(9600, 19_200),
    addresses=(1, 0, *range(2, 16)),
    # Asked any faster, it may lock up.
    pause_s=0.2,
    timeout_s=2.0,
    may_answer_as_other=True,
)


class PaceSettings(RackSettings):
    dialect = DIALECT

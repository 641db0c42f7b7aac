"""A battery's own view, from the frames that Pylontech, SMA and Victron batteries send."""

import math

from bmsd.sample import Alarm, BmsView, alarms_in, soc_fraction

_LIMITS, _SOC, _TRIPS, _ALARM_PAIRS, _SWITCHES = 0x351, 0x355, 0x359, 0x35A, 0x35C
FRAME_IDS = (_LIMITS, _SOC, _TRIPS, _ALARM_PAIRS, _SWITCHES)
_UNUSED = (0x7FFF, 0x8000, 0xFFFF)
_TRIP_BITS = {
    1: Alarm.HIGH_VOLTAGE,
    2: Alarm.LOW_VOLTAGE,
    3: Alarm.HOT,
    4: Alarm.COLD,
    7: Alarm.DISCHARGE_OVERCURRENT,
    8: Alarm.CHARGE_OVERCURRENT,
    11: Alarm.INTERNAL,
    # Where YamBMS puts it.
    15: Alarm.CHARGE_OVERCURRENT,
}
_PAIRS = (
    Alarm.OTHER,
    Alarm.HIGH_VOLTAGE,
    Alarm.LOW_VOLTAGE,
    Alarm.HOT,
    Alarm.COLD,
    Alarm.HOT,
    Alarm.COLD,
    Alarm.DISCHARGE_OVERCURRENT,
    Alarm.CHARGE_OVERCURRENT,
    Alarm.INTERNAL,
    Alarm.SHORT_CIRCUIT,
    Alarm.INTERNAL,
    Alarm.IMBALANCE,
)
_RAISED = 0b01


class ViewDecoder:
    def __init__(self, max_age_s: float) -> None:
        self._max_age_s = max_age_s
        self._frames = dict.fromkeys(FRAME_IDS, (b"", -math.inf))
        self._forbade_charge = False

    def feed(self, frame_id: int, data: bytes, time_s: float) -> None:
        self._frames[frame_id] = data, time_s

    def at(self, time_s: float) -> BmsView | None:
        fresh = {
            frame_id: data if time_s - heard_s <= self._max_age_s else b""
            for frame_id, (data, heard_s) in self._frames.items()
        }
        view = _decode(fresh)
        # Silence does not lift a ban on charging.
        if view.allows_charge is None and self._forbade_charge:
            view = view._replace(allows_charge=False)
        self._forbade_charge = view.allows_charge is False
        return None if view == BmsView() else view


def _decode(frames: dict[int, bytes]) -> BmsView:
    limit_v, charge_a, discharge_a = (_tenths(frames[_LIMITS], at) for at in (0, 2, 4))
    percent = _word(frames[_SOC], 0)
    pairs = int.from_bytes(frames[_ALARM_PAIRS][:4], "little")
    alarms = {alarm.value for at, alarm in enumerate(_PAIRS) if pairs >> 2 * at & 3 == _RAISED}
    alarms.update(alarms_in(int.from_bytes(frames[_TRIPS][:2], "little"), _TRIP_BITS))
    return BmsView(
        None if percent is None else soc_fraction(percent, 100),
        _allows(frames[_SWITCHES], 0x80, charge_a),
        _allows(frames[_SWITCHES], 0x40, discharge_a),
        tuple(sorted(alarms)),
        limit_v or None,
        charge_a,
        discharge_a,
    )


def _allows(switches: bytes, mask: int, limit_a: float | None) -> bool | None:
    """SMA and Victron have no switches: there, a limit of 0 forbids."""
    if switches:
        return bool(switches[0] & mask) and limit_a != 0
    return None if limit_a is None else limit_a > 0


def _word(data: bytes, at: int) -> int | None:
    if len(data) < at + 2 or int.from_bytes(data[at : at + 2], "little") in _UNUSED:
        return None
    return int.from_bytes(data[at : at + 2], "little", signed=True)


def _tenths(data: bytes, at: int) -> float | None:
    word = _word(data, at)
    return None if word is None else abs(word) / 10

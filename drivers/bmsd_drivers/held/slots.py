"""How long one reading holds, judged by how its sender behaves."""

import math
from collections import deque

from bmsd_drivers.channels import number
from bmsd_drivers.joiner import ChannelT, Slot

_REMEMBERED_MESSAGES = 16
# One repeat can be another client's request for all values.
_REPEATS_OF_A_PERIODIC_SENDER = 2
_STEADY_PACE_RATIO = 1.5
_SWITCH_WORDS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}


class HeldSlot(Slot[ChannelT]):
    """Silence means "no change", unless the sender has been seen to repeat an unchanged value."""

    def __init__(self, key: str, channel: ChannelT, max_age_s: float, only_fresh: bool) -> None:
        super().__init__(key, channel, max_age_s)
        self._always_ages = only_fresh or channel.max_age_s is not None
        self._steps_s: deque[float] = deque(maxlen=_REMEMBERED_MESSAGES)
        self._repeats: deque[bool] = deque(maxlen=_REMEMBERED_MESSAGES)
        self.has_been_valid = False

    @property
    def is_repeated(self) -> bool:
        return sum(self._repeats) >= _REPEATS_OF_A_PERIODIC_SENDER

    @property
    def kept_a_steady_pace(self) -> bool:
        steps_s = self._steps_s
        is_full = len(steps_s) == _REMEMBERED_MESSAGES
        return is_full and max(steps_s) < _STEADY_PACE_RATIO * min(steps_s)

    def put(self, reading: object, time_s: float) -> None:
        """Anything but a number in range, or a switch's state, withdraws the value."""
        value = calibrated(self.key, self.channel, reading)
        step_s = time_s - self.time_s
        if step_s <= self.max_age_s:
            self._steps_s.append(step_s)
            self._repeats.append(value == self.value)
        else:
            self._steps_s.clear()
            self._repeats.clear()
        self.value, self.time_s = value, time_s
        self.has_been_valid |= not math.isnan(value)

    def forget(self) -> None:
        self.value, self.time_s = math.nan, -math.inf

    def at(self, time_s: float) -> float:
        return super().at(time_s) if self._always_ages or self.is_repeated else self.value


def is_switch(key: str) -> bool:
    return key.startswith(("bms_allows_", "bms_alarms."))


def calibrated(key: str, channel: ChannelT, reading: object) -> float:
    if is_switch(key) and isinstance(reading, str | bool):
        reading = _SWITCH_WORDS.get(str(reading).strip().lower(), reading)
    value = channel.apply(number(reading))
    too_low = channel.min is not None and value < channel.min
    too_high = channel.max is not None and value > channel.max
    return math.nan if too_low or too_high or not math.isfinite(value) else value

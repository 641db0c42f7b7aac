"""Checks that the sensors answer the duty as physics says they must.

A reversed or dead current sensor makes a regulator raise the duty without end, yet at first it
looks just like a load, or like a cell that recovers from one. So on suspicion the charge pauses,
and what the pause does to current and voltage tells which it was.
"""

import math

from bmsd.charging.limits import ChargeLimits
from bmsd.charging.reading import Reading

_REST_S = 0.5
_REST_SAMPLES = 3
_PROOF_S = 5.0
# A coarse sensor stands still for long when the current is where it should be.
_PATIENCE_AT_SETPOINT = 10


class SensorCheck:
    def __init__(self, limits: ChargeLimits) -> None:
        battery = limits.battery
        self._floor_a = limits.current_floor_a
        self._capacity_as = 3600 * battery.capacity_ah
        # About what twice the charge current adds to the voltage of an ordinary cell.
        rise_v = 0.2 * limits.settings.current_a / battery.capacity_ah
        self._telling_rise_v = min(max(rise_v, 0.025), 0.06) * battery.series
        self._last_a = self._last_v = math.nan
        self._anchor_a = self._anchor_v = self._least_a = 0.0
        self._suspect: Reading | None = None
        self._resting_s, self._resting_samples = 0.0, 0
        self._flowing_s = 0.0
        self.rest_a = 0.0
        """The current when the duty was last 0: the load, and the sensor's offset."""
        self.frozen_s = 0.0
        """Time with the duty up since current or voltage last changed."""
        self.frozen_soc = 0.0
        """Charge put in since the voltage last changed, as a share of capacity."""
        self.clear_strikes()

    def clear_strikes(self) -> None:
        self.wrong_sign_strikes = self.dead_sensor_strikes = self.surge_strikes = 0

    def interrupt(self) -> None:
        """Samples were missed, so nothing seen before can be compared with what comes."""
        self._suspect = None
        self._resting_s, self._resting_samples = 0.0, 0

    def note_surge(self) -> None:
        """A surge before the charge had settled is the soft start's own doing, not a load's."""
        if self._flowing_s < _PROOF_S:
            self.surge_strikes += 1

    def sees_current(self, reading: Reading) -> bool:
        return reading.current_a - self.rest_a > self._floor_a

    def allows_charging(self, reading: Reading, duty: float, setpoint_a: float) -> bool:
        """Take a sound reading, with the duty and the setpoint that led to it."""
        is_short = reading.current_a < setpoint_a - self._floor_a / 2
        self._track_frozen(reading, duty, is_short)
        if duty == 0:
            return self._rest(reading)
        self._resting_s, self._resting_samples = 0.0, 0
        if reading.current_a > max(self.rest_a, 0.0) + self._floor_a:
            self._flowing_s += reading.dt_s
            if self._flowing_s >= _PROOF_S:
                self.clear_strikes()

        self._least_a = max(self._least_a, min(reading.current_a, 0.0))
        if not is_short or reading.current_a > self._anchor_a + self._floor_a:
            self._anchor_a, self._anchor_v = reading.current_a, reading.voltage_v
        current_fell = reading.current_a < self._least_a - 3 * self._floor_a
        only_voltage_rose = reading.voltage_v > self._anchor_v + self._telling_rise_v
        if current_fell or only_voltage_rose:
            self._suspect = reading
        return self._suspect is None

    def _rest(self, reading: Reading) -> bool:
        self._flowing_s = 0.0
        self._resting_s += reading.dt_s
        self._resting_samples += 1
        if self._resting_s < _REST_S or self._resting_samples < _REST_SAMPLES:
            return False
        self.rest_a, self._least_a = reading.current_a, min(reading.current_a, 0.0)
        self._anchor_a, self._anchor_v = reading.current_a, reading.voltage_v
        if self._suspect is None:
            return True
        rise_a = reading.current_a - self._suspect.current_a
        fall_v = self._suspect.voltage_v - reading.voltage_v
        self._suspect = None
        if rise_a > 1.5 * self._floor_a and fall_v >= 0:
            self.wrong_sign_strikes += 1
        elif rise_a > -self._floor_a / 2 and fall_v > self._telling_rise_v / 2:
            self.dead_sensor_strikes += 1
        # Protection sees the verdict before the duty may rise again.
        return False

    def _track_frozen(self, reading: Reading, duty: float, is_short: bool) -> None:
        if reading.voltage_v != self._last_v:
            self.frozen_s = self.frozen_soc = 0.0
        elif duty > 0:
            self.frozen_s += reading.dt_s / (1 if is_short else _PATIENCE_AT_SETPOINT)
            self.frozen_soc += max(reading.current_a, 0.0) * reading.dt_s / self._capacity_as
        if reading.current_a != self._last_a:
            self.frozen_s = 0.0
        self._last_a, self._last_v = reading.current_a, reading.voltage_v

"""Checks that the sensors answer the duty as physics says they must.

A reversed or dead current sensor makes a regulator raise the duty without end, yet at first it
looks just like a load, or like a cell that recovers from one. So on suspicion the charge pauses,
and what the pause does to current and voltage tells which it was.
"""

import math
from collections import deque

from bmsd.charging.limits import ChargeLimits
from bmsd.protection.reading import Reading

_REST_S = 0.5
_REST_SAMPLES = 3
_PROOF_S = 5.0
# A load may have gone since the last rest, and would then pass for a charge current.
_LONGEST_UNPROVEN_S = 60.0
_FROZEN_SOC = 0.02
_FROZEN_S = 2.0
_JITTER_SAMPLES = 100
# For each cell. A larger jump is a load's, not noise.
_LARGEST_JITTER_V = 0.03
# About nine standard deviations of white noise.
_TELLING_JITTERS = 4.5


class Settling:
    """The wait until the readings show a new duty."""

    def __init__(self) -> None:
        self._elapsed_s, self._samples = 0.0, 0

    def add(self, dt_s: float) -> bool:
        """Count a sample. True once the wait is over."""
        self._elapsed_s += dt_s
        self._samples += 1
        return self._elapsed_s >= _REST_S and self._samples >= _REST_SAMPLES


class _Noise:
    """A reading's mean second difference, to which a steady ramp adds nothing."""

    def __init__(self, largest: float) -> None:
        self._largest = largest
        self._recent: deque[float] = deque(maxlen=3)
        self._samples = 0
        self.jitter = 0.0

    @property
    def lasting(self) -> float:
        """The lower of the last two readings: one wild reading does not raise it."""
        return min(list(self._recent)[-2:])

    def add(self, value: float) -> None:
        self._recent.append(value)
        if len(self._recent) == self._recent.maxlen:
            first, middle, last = self._recent
            jitter = min(abs(first - 2 * middle + last), self._largest)
            self._samples = min(self._samples + 1, _JITTER_SAMPLES)
            self.jitter += (jitter - self.jitter) / self._samples


class SensorCheck:
    def __init__(self, limits: ChargeLimits) -> None:
        battery = limits.battery
        self._floor_a = limits.current_floor_a
        self._most_frozen_as = _FROZEN_SOC * 3600 * battery.capacity_ah
        # About what twice the charge current adds to the voltage of an ordinary cell.
        rise_v = 0.2 * limits.settings.current_a / battery.capacity_ah
        self._least_telling_v = min(max(rise_v, 0.025), 0.06) * battery.series
        self._voltage_noise = _Noise(_LARGEST_JITTER_V * battery.series)
        self._current_noise = _Noise(self._floor_a / 2)
        self._last_a = self._last_v = math.nan
        # The reading when the current last rose, or was as high as wanted.
        self._anchor_a = self._anchor_v = 0.0
        self._flowing_s = self._unproven_s = self._frozen_as = 0.0
        self.rest_a = 0.0
        """The current without the charger's, as last known: the load, and the sensor's offset."""
        self.frozen_s = 0.0
        """How long neither current nor voltage has changed although they should have."""
        self.is_voltage_stuck = False
        """Neither a good deal of charge nor the pause after it has changed the voltage."""
        self.interrupt()
        self.clear_strikes()

    @property
    def _telling_rise_v(self) -> float:
        return max(self._least_telling_v, _TELLING_JITTERS * self.jitter_v)

    @property
    def jitter_v(self) -> float:
        return self._voltage_noise.jitter

    @property
    def noise_a(self) -> float:
        """Two readings of one current differ by less."""
        return min(max(3 * self._current_noise.jitter, self._floor_a / 3), self._floor_a)

    @property
    def is_frozen(self) -> bool:
        return self.frozen_s > _FROZEN_S

    @property
    def is_frozen_on_current(self) -> bool:
        """The readings stand still on a charge current, so a pause must move them too."""
        return self.is_frozen and self._last_a > self._floor_a

    @property
    def strikes(self) -> int:
        """Against the current sensor."""
        return self.wrong_sign_strikes + self.dead_sensor_strikes

    def clear_strikes(self) -> None:
        self.wrong_sign_strikes = self.dead_sensor_strikes = self.surge_strikes = 0

    def forgive(self) -> None:
        self.clear_strikes()
        self._thaw()

    def interrupt(self) -> None:
        """Samples were missed, so nothing seen before can be compared with what comes."""
        self._suspect: Reading | None = None
        self._resting = Settling()

    def note_start_surge(self) -> None:
        """With no load that could have gone, a surge is the soft start's own doing."""
        if self.rest_a > -self._floor_a:
            self.surge_strikes += 1

    def sees_current(self, reading: Reading) -> bool:
        return reading.current_a - self.rest_a > self._floor_a / 2

    def track(self, reading: Reading, should_move: bool) -> None:
        """Take every sound reading, before `while_off` or `while_on` does."""
        self._voltage_noise.add(reading.voltage_v)
        self._current_noise.add(reading.current_a)
        if reading.voltage_v != self._last_v:
            self._thaw()
        elif should_move or self.is_frozen_on_current:
            self.frozen_s += reading.dt_s
            self._frozen_as += max(reading.current_a, 0.0) * reading.dt_s
        if reading.current_a != self._last_a:
            self.frozen_s = 0.0
        self._last_a, self._last_v = reading.current_a, reading.voltage_v

    def while_off(self, reading: Reading) -> bool:
        """Take a reading made at duty 0. True if the duty may rise."""
        self._flowing_s = self._unproven_s = 0.0
        if not self._resting.add(reading.dt_s):
            return False
        self.rest_a = reading.current_a
        self._anchor_a, self._anchor_v = reading.current_a, reading.voltage_v
        self.is_voltage_stuck = self._frozen_as > self._most_frozen_as
        if self._suspect is None:
            return True
        self._judge(self._suspect, reading)
        self._suspect = None
        # Protection sees the verdict before the duty may rise again.
        return False

    def while_on(self, reading: Reading, wanted_a: float, is_saturated: bool) -> bool:
        """Take a reading made with the duty up. False asks for a pause."""
        current_a, floor_a = reading.current_a, self._floor_a
        self._resting = Settling()
        if current_a > max(self.rest_a, 0.0) + floor_a / 2:
            self._flowing_s += reading.dt_s
            if self._flowing_s >= _PROOF_S:
                self.clear_strikes()
        elif is_saturated:
            self._unproven_s += reading.dt_s

        if current_a < self.rest_a - floor_a:
            # The converter cannot draw current, so the load has grown.
            self.rest_a = current_a

        if current_a >= 0.99 * wanted_a or current_a > self._anchor_a + floor_a:
            self._anchor_a, self._anchor_v = current_a, reading.voltage_v
        rise_v = reading.voltage_v - self._anchor_v
        # A load that pulls the current below 0 pulls the voltage down with it.
        moved_apart = rise_v >= 0 and current_a < min(self._anchor_a, 0.0) - 3 * floor_a
        if moved_apart or self._voltage_noise.lasting - self._anchor_v > self._telling_rise_v:
            self._suspect = reading
        return (
            self._suspect is None
            and self._unproven_s < _LONGEST_UNPROVEN_S
            and self._frozen_as <= self._most_frozen_as
        )

    def _thaw(self) -> None:
        self.frozen_s = self._frozen_as = 0.0
        self.is_voltage_stuck = False

    def _judge(self, before: Reading, after: Reading) -> None:
        """A pause lowers a true reading of the current."""
        rise_a = after.current_a - before.current_a
        fall_v = before.voltage_v - after.voltage_v
        if rise_a > 1.5 * self._floor_a and fall_v >= 0:
            self.wrong_sign_strikes += 1
        elif rise_a > -self._floor_a / 2 and fall_v > self._telling_rise_v / 2:
            self.dead_sensor_strikes += 1

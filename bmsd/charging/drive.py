"""Runs the regulator inside the converter's bound, with the pauses that measure and protect.

A soft start takes many seconds. So after a short pause whose cause is known, the regulator goes on
from where it was, or from below that.
"""

import math
from dataclasses import dataclass

from bmsd.charging.converter import ConverterEstimate, Finding
from bmsd.charging.limits import ChargeLimits
from bmsd.charging.regulator import Regulator
from bmsd.charging.sensor_check import SensorCheck, Settling
from bmsd.protection.reading import Reading

SURGE_WARNING_S = 600.0
# Beyond the samples that a rest needs.
_LONGEST_PAUSE_S = 3.0
_LONGEST_PAUSE_SAMPLES = 5
# A shorter load is not worth a measurement.
_LIMITED_S = 1.5
# Between two measurements, so that the bound which the first one set takes effect.
_LEAST_STEPS = 3
_MEASURE_AGAIN_S = {
    Finding.ROOM: 0.0,
    Finding.UNCLEAR: 3.0,
    Finding.AT_LIMIT: 30.0,
    Finding.SHORTFALL: 30.0,
}
# How long a measured current vouches for one that the load now hides.
_VOUCHES_S = 5.0
_WARNING_LINGERS_S = 10.0
# A supply that stays away for less than this is not yet missing.
_SAG_PATIENCE_S = 15.0


@dataclass
class _Pause:
    before: Reading
    duty: float
    drive_v: float
    lower_by_v: float | None
    """None where the pause measures the converter's current, and so ends at the same duty."""
    elapsed_s: float = 0.0
    samples: int = 0


@dataclass
class _Measurement:
    """The second half of a pause that measures: the current comes back."""

    duty: float
    fall_a: float
    rest_a: float
    settling: Settling


class Drive:
    def __init__(self, limits: ChargeLimits, sensors: SensorCheck) -> None:
        self._limits = limits
        self._sensors = sensors
        self._regulator = Regulator(limits)
        self._converter = ConverterEstimate(limits)
        self._last: Reading | None = None
        self._earlier_duty = self._wanted_a = 0.0
        self._limited_s = self._measured_a = self._battery_a = 0.0
        self._since_limited_s = self._since_surge_s = self._since_measured_s = math.inf
        self._finding = Finding.AT_LIMIT
        self._sensors_allow = False
        self.surges = self._wrong_supply_strikes = 0
        self.stop()

    @property
    def duty(self) -> float:
        return self._regulator.duty

    @property
    def is_starved(self) -> bool:
        """The duty may rise no further, and has been there for long enough to tell."""
        has_lasted = self._converter.unconfirmed_s > _SAG_PATIENCE_S
        return self._regulator.is_saturated or (self._regulator.is_limited and has_lasted)

    @property
    def surge_strikes(self) -> int:
        return max(self._sensors.surge_strikes, self._wrong_supply_strikes)

    def gives_current(self, reading: Reading) -> bool:
        is_vouched = self._measured_a > 0 and self._since_measured_s < 2 * _VOUCHES_S
        return self.duty > 0 and (is_vouched or self._sensors.sees_current(reading))

    def lacks_current(self, reading: Reading) -> bool:
        """Nothing flows, and neither a measured sag nor a frozen sensor explains that."""
        is_explained = self._regulator.is_limited and self._converter.sees_sag(reading)
        is_explained |= self._sensors.is_frozen_on_current
        return self.is_starved and not (is_explained or self.gives_current(reading))

    def warnings(self) -> tuple[str, ...]:
        is_limited = self._since_limited_s < _WARNING_LINGERS_S
        has_surged = self._since_surge_s < SURGE_WARNING_S
        return ("converter_limit",) * is_limited + ("surge",) * has_surged

    def observe(self, reading: Reading) -> None:
        """Take in what the last duty did. Only for a sound reading."""
        regulator, sensors, converter = self._regulator, self._sensors, self._converter
        duties = self._earlier_duty, self.duty
        is_believable = self._is_believable(reading)
        self._earlier_duty, self._last = self.duty, reading
        self._keep_time(reading.dt_s, self._is_short(reading))
        is_satisfied = self.duty > 0 and reading.current_a >= 0.95 * self._wanted_a
        converter.pass_time(reading, sensors.jitter_v, sensors.noise_a, is_satisfied)
        if self.duty == 0:
            self._rest(reading)
            return
        self._sensors_allow = sensors.while_on(reading, self._wanted_a, regulator.is_saturated)
        is_surge = reading.current_a > self._limits.surge_a
        if self._measurement and not is_surge:
            if self._measurement.settling.add(reading.dt_s):
                self._conclude(self._measurement, reading)
        elif is_believable:
            converter.while_on(reading, duties, self._wanted_a)
        if is_surge:
            self._cut_surge(reading, max(duties), is_believable)
        elif reading.current_a >= 0.9 * self._wanted_a or self._limited_s > _LIMITED_S:
            self._is_starting = False

    def step(self, reading: Reading, wanted_a: float, headroom_v: float) -> None:
        regulator, sensors = self._regulator, self._sensors
        self._wanted_a = wanted_a
        if self.duty > 0 and (not self._sensors_allow or self._wants_measurement(reading)):
            self._begin_pause(reading, lower_by_v=None)
        if not self._sensors_allow or reading.current_a > self._limits.surge_a:
            self.cut()
            return
        if self._pause:
            self._end_pause(self._pause, reading)
        if self._measurement:
            regulator.keep(reading, self._measurement.duty)
            return
        self._steps += 1
        output_a = reading.current_a - sensors.rest_a
        regulator.step(reading, wanted_a, headroom_v, output_a, self._converter.highest_duty())

    def cut(self) -> None:
        """Duty 0. A pause that is under way may still end as planned."""
        self._regulator.stop()
        self._measurement: _Measurement | None = None
        self._steps = 0

    def stop(self) -> None:
        """Duty 0, and a soft start afterwards."""
        self.cut()
        self._pause: _Pause | None = None
        self._is_starting = True

    def stall(self, missed_s: float) -> None:
        """Duty 0, because for a moment nobody watched."""
        if self.duty > 0 and self._last:
            self._begin_pause(self._last, lower_by_v=0.0)
        if self._pause:
            self._pause.elapsed_s += missed_s
            self._pause.lower_by_v = self._pause.lower_by_v or 0.0
            if self._pause.elapsed_s > _LONGEST_PAUSE_S:
                self.stop()

    def forgive(self) -> None:
        self._since_surge_s, self._wrong_supply_strikes = math.inf, 0
        if self.duty == 0:
            # What a faulty sensor taught is worthless.
            self._converter.forget()

    def _is_short(self, reading: Reading) -> bool:
        is_held = self._regulator.is_limited or self._regulator.is_saturated
        return is_held and reading.current_a < 0.98 * self._wanted_a

    def _is_believable(self, reading: Reading) -> bool:
        """A true jump raises the voltage too. A wild reading must not lower the bound."""
        jump_a = reading.current_a - self._last.current_a if self._last else 0.0
        if self._last and jump_a > 2 * self._limits.current_floor_a:
            least_v = self._sensors.jitter_v + jump_a * self._limits.min_pack_ohm / 2
            return reading.voltage_v - self._last.voltage_v > least_v
        return not self._sensors.is_frozen

    def _keep_time(self, dt_s: float, is_short: bool) -> None:
        change_s = dt_s if is_short else -2 * dt_s
        self._limited_s = min(max(self._limited_s + change_s, 0.0), 3 * _LIMITED_S)
        self._since_measured_s += dt_s
        self._since_surge_s += dt_s
        if self._since_surge_s > SURGE_WARNING_S:
            self._wrong_supply_strikes = 0
        self._since_limited_s += dt_s
        if self._regulator.is_limited and self._limited_s > 2 * _LIMITED_S:
            self._since_limited_s = 0.0

    def _rest(self, reading: Reading) -> None:
        sensors = self._sensors
        strikes = sensors.strikes
        self._sensors_allow = sensors.while_off(reading)
        if self._sensors_allow:
            self._converter.while_off(sensors.rest_a)
        if pause := self._pause:
            pause.elapsed_s += reading.dt_s
            pause.samples += 1
            is_long = pause.elapsed_s > _LONGEST_PAUSE_S and pause.samples > _LONGEST_PAUSE_SAMPLES
            if is_long or sensors.strikes > strikes:
                self.stop()

    def _wants_measurement(self, reading: Reading) -> bool:
        if self._measurement:
            return False
        output_a = reading.current_a - self._sensors.rest_a
        if self._steps >= _LEAST_STEPS and self._converter.needs_measuring(output_a):
            return True
        is_hidden = not self._sensors.sees_current(reading)
        if not (is_hidden or self._regulator.is_limited):
            # A weak supply that is seen to give current needs no proof.
            return False
        wait_s = _MEASURE_AGAIN_S[self._finding]
        has_recovered = reading.current_a > self._battery_a + self._limits.current_floor_a
        if (is_hidden and self._measured_a) or (
            has_recovered and self._finding is Finding.SHORTFALL
        ):
            wait_s = min(wait_s, _VOUCHES_S)
        elif not self._regulator.is_limited:
            wait_s = _MEASURE_AGAIN_S[Finding.SHORTFALL]
        is_searching = wait_s == 0 and self._since_measured_s < _VOUCHES_S
        has_lasted = self._limited_s > (0.0 if is_searching else _LIMITED_S)
        return has_lasted and self._is_short(reading) and self._since_measured_s >= wait_s

    def _conclude(self, measurement: _Measurement, reading: Reading) -> None:
        self._measurement = None
        if self.duty < 0.99 * measurement.duty:
            # The supply has risen meanwhile, so fall and rise are of two different currents.
            return
        fall_a, rise_a = measurement.fall_a, reading.current_a - measurement.rest_a
        self._finding = self._converter.measure(reading, self.duty, fall_a, rise_a)
        mean_a = (fall_a + rise_a) / 2
        self._measured_a = mean_a if mean_a > self._limits.current_floor_a / 8 else 0.0
        self._battery_a, self._since_measured_s = reading.current_a, 0.0

    def _cut_surge(self, reading: Reading, duty: float, is_believable: bool) -> None:
        self.surges += 1
        self._since_surge_s = 0.0
        if self._is_starting:
            self._sensors.note_start_surge()
        if is_believable:
            self._converter.note_surge(reading.current_a)
            if self._proves_wrong_supply(reading, duty):
                # Try whole soft starts, so that a wrong `supply_v` latches a fault.
                self._wrong_supply_strikes += 1
                self._converter.forget()
                self.stop()
                return
        excess_a = reading.current_a - max(self._wanted_a, 0.0)
        self._begin_pause(reading, lower_by_v=excess_a * self._converter.most_ohm)

    def _proves_wrong_supply(self, reading: Reading, duty: float) -> bool:
        """Neither a load's end nor any supply within its tolerance explains this surge."""
        limits = self._limits
        drive_v = reading.voltage_v + reading.current_a * limits.min_wiring_ohm
        is_unloaded = self._is_starting and self._sensors.rest_a > -limits.current_floor_a
        is_own = is_unloaded or reading.current_a > 1.25 * limits.max_converter_a
        return is_own and drive_v > 1.1 * duty * limits.strongest_supply_v

    def _begin_pause(self, reading: Reading, lower_by_v: float | None) -> None:
        self._pause = _Pause(reading, self.duty, self._regulator.drive_v, lower_by_v)
        self._sensors_allow = False
        self.cut()

    def _end_pause(self, pause: _Pause, reading: Reading) -> None:
        self._pause, drive_v = None, pause.drive_v
        if pause.lower_by_v is None:
            fall_a = pause.before.current_a - reading.current_a
            self._measurement = _Measurement(pause.duty, fall_a, reading.current_a, Settling())
        else:
            rest_v = min(reading.voltage_v, pause.before.voltage_v)
            drive_v *= max(rest_v - pause.lower_by_v, 0.0) / max(pause.before.voltage_v, 1e-3)
        self._regulator.resume(drive_v)

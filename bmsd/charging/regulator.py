"""Turns a wanted current into a duty cycle.

The regulator works on the drive: duty times supply, the voltage that an ideal buck converter would
make. The drive follows the battery's voltage (feed-forward), and an integrator adds the rest.

The loop's resistance is unknown, and the converter may run discontinuously, so the integrator's
gain adapts. It grows while an error refuses to shrink, and when the error changes sign it falls
back toward a value that is stable for the lowest resistance. Whatever the gain, the drive never
rises faster than the lowest resistance allows.
"""

import math

from bmsd.charging.limits import MOST_WIRING_DROP_V, ChargeLimits
from bmsd.protection.reading import Reading

# Faster samples are averaged, so one tuning serves 1 to 100 a second.
_SHORTEST_TICK_S = 0.085
# The share of an error that one tick removes: critically damped with a sample of delay.
_LOOP_GAIN = 0.25
_GAIN_GROWTH = 1.3
_HIGHEST_GAIN_OHM = 10.0
# The most that one tick adds to the current, as a share of `current_a`.
_SLEW = 0.4
# Less lags behind the end of an LFP charge; more passes the voltage's noise on to the current.
_FEED_FORWARD_SHARE = 0.15
# While the current's reading stands still, the drive rises by at most this many times what
# would remove the error at the lowest resistance.
_BLIND_RISE = 10.0
# Of a soft start, as a share of the battery's voltage.
_FIRST_STEP = 0.03
# The converter's bound moves with the voltage's noise, so it does not hold on every tick.
_LIMITED_TICKS = 5
_HIGHEST_WIRING_OHM = 0.6
# The sensor's error, and room for a diode in series with the battery.
_MEASURED_SUPPLY_TOLERANCE = 0.1


class Regulator:
    def __init__(self, limits: ChargeLimits) -> None:
        self._limits = limits
        self._settings = settings = limits.settings
        self._lowest_gain_ohm = _LOOP_GAIN * limits.min_loop_ohm
        self._slew_v = _SLEW * limits.min_loop_ohm * settings.current_a
        self._small_error_a = 0.01 * settings.current_a
        self._supply_v = settings.supply_v
        self.stop()

    def stop(self) -> None:
        """Duty 0. The next step begins a soft start."""
        self.duty = 0.0
        self.is_saturated = False
        """The duty is what the weakest supply would need."""
        self._limited_ticks = 0
        self._drive_v = self._blind_rise_v = 0.0
        self._battery_v = self._last_current_a = math.nan
        self._gain_ohm = _HIGHEST_GAIN_OHM
        self._last_error_a = 0.0
        self._tick_s = self._error_as = 0.0

    @property
    def is_limited(self) -> bool:
        """The duty is held down for the converter's sake."""
        return self._limited_ticks > 0

    @property
    def drive_v(self) -> float:
        return self.duty * self._supply_v

    def resume(self, drive_v: float) -> None:
        """After `stop`: go on from this drive, with no soft start."""
        self._drive_v, self._gain_ohm = drive_v, self._lowest_gain_ohm

    def keep(self, reading: Reading, highest_duty: float) -> None:
        """Leave the drive as it is."""
        self._follow_supply(reading.supply_v)
        self.duty = min(self._drive_v / self._supply_v, highest_duty)

    def step(
        self, reading: Reading, wanted_a: float, headroom_v: float, added_a: float, limit: float
    ) -> None:
        """`headroom_v` is left below the voltage limit, and `limit` is the highest duty.

        The battery takes `added_a` more than it would at duty 0.
        """
        tolerance = self._follow_supply(reading.supply_v)
        output_a = added_a if added_a > self._limits.current_floor_a / 2 else 0.0
        if reading.current_a != self._last_current_a or output_a == 0:
            self._last_current_a, self._blind_rise_v = reading.current_a, 0.0
        self._tick_s += reading.dt_s
        self._error_as += (wanted_a - reading.current_a) * reading.dt_s
        if self._tick_s >= _SHORTEST_TICK_S:
            error_a = self._error_as / self._tick_s
            self._tick_s = self._error_as = 0.0
            self._follow_battery(reading.voltage_v, error_a)
            quick_v = self._quick_rise_v(reading.voltage_v, added_a, error_a, tolerance)
            self._integrate(error_a, self._largest_rise_v(quick_v, headroom_v))
            # Clamping the drive itself leaves the integrator nothing to wind up.
            ceiling_v = self._highest_duty(reading.voltage_v, output_a, tolerance) * self._supply_v
            limit_v = limit * self._supply_v
            self.is_saturated = min(self._drive_v, limit_v) >= ceiling_v
            is_clamped = limit_v < min(ceiling_v, self._drive_v)
            self._limited_ticks = _LIMITED_TICKS if is_clamped else self._limited_ticks - 1
            self._drive_v = max(0.0, min(self._drive_v, ceiling_v, limit_v))
        highest_duty = self._highest_duty(reading.voltage_v, math.inf, tolerance)
        self.duty = min(self._drive_v / self._supply_v, highest_duty, limit)

    def _follow_supply(self, measured_v: float) -> float:
        """Returns how far the real supply may be from the one now assumed."""
        if math.isnan(measured_v):
            return self._settings.supply_tolerance
        change_v = measured_v - self._supply_v
        is_noise = abs(change_v) < 0.01 * self._supply_v
        if self.is_limited and change_v > 0 and not is_noise:
            # The duty was held where this return is bearable, so it may stay.
            self._drive_v *= measured_v / self._supply_v
        self._supply_v += 0.05 * change_v if is_noise else change_v
        return _MEASURED_SUPPLY_TOLERANCE

    def _follow_battery(self, voltage_v: float, error_a: float) -> None:
        # The charge current itself moves this voltage: follow slowly, and only toward the setpoint.
        if math.isnan(self._battery_v):
            self._battery_v = voltage_v
        change_v = _FEED_FORWARD_SHARE * (voltage_v - self._battery_v)
        self._battery_v += change_v
        if change_v * error_a > 0:
            self._drive_v += change_v

    def _quick_rise_v(
        self, battery_v: float, added_a: float, error_a: float, tolerance: float
    ) -> float:
        """Below the battery's voltage the current is discontinuous, so the soft start hurries.

        With a small inductor even that current can pass the setpoint. It grows with the square of
        the drive, so a tick's share of the error tells how far the drive may rise.
        """
        below_battery_v = battery_v / (1 + tolerance) - self._drive_v
        shortfall = 1 + max(error_a, 0.0) / max(added_a, self._small_error_a)
        growth_v = (math.pow(shortfall, _LOOP_GAIN / 2) - 1) * self._drive_v
        least_v = _FIRST_STEP * battery_v if shortfall > 4 else 0.0
        return min(below_battery_v, battery_v / 10, max(growth_v, least_v))

    def _largest_rise_v(self, quick_v: float, headroom_v: float) -> float:
        # The battery's voltage cannot rise by more than the drive does.
        near_limit_v = max(headroom_v, 0.0) / 4 + 0.002 * self._limits.battery.series
        return max(min(self._slew_v, near_limit_v), min(quick_v, 2 * near_limit_v))

    def _integrate(self, error_a: float, largest_rise_v: float) -> None:
        gain_ohm = self._gain_ohm
        if error_a * self._last_error_a < 0:
            gain_ohm /= 4
        elif abs(error_a) < self._small_error_a:
            gain_ohm /= _GAIN_GROWTH
        elif abs(error_a) > 0.85 * abs(self._last_error_a):
            gain_ohm *= _GAIN_GROWTH
        if gain_ohm * error_a > largest_rise_v:
            gain_ohm = largest_rise_v / error_a
        self._gain_ohm = min(max(gain_ohm, self._lowest_gain_ohm), _HIGHEST_GAIN_OHM)
        self._last_error_a = error_a
        if error_a < 0 or self._blind_rise_v < _BLIND_RISE * self._limits.min_loop_ohm * error_a:
            change_v = min(self._gain_ohm * error_a, largest_rise_v)
            self._drive_v += change_v
            self._blind_rise_v += change_v

    def _highest_duty(self, battery_v: float, output_a: float, tolerance: float) -> float:
        """Enough for the weakest supply and the worst wiring.

        A deeper sag is not followed even where it is measured: when the supply came back, the
        whole difference would lie across the wiring until the next sample.
        """
        drop_v = min(_HIGHEST_WIRING_OHM * output_a, MOST_WIRING_DROP_V)
        weakest_v = max((1 - tolerance) * self._supply_v, self._limits.weakest_supply_v)
        return self._limits.highest_duty(battery_v, drop_v, weakest_v)

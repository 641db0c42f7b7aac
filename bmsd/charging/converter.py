"""Estimates the converter's own current, which no sensor measures, and bounds the duty by it.

At the battery a load and a sagging supply look alike, and a regulator would chase either without
end. So one operating point is kept at which the converter's current was known, and from there

    duty × supply = battery voltage + current × wiring resistance

gives the highest duty. It holds for the load that is there, and for the supply that may return.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

from bmsd.charging.limits import ChargeLimits
from bmsd.protection.reading import Reading

SAG_S = 600.0
"""A supply that stays low for this long is taken as it is. Each large surge doubles the time."""
_LONGEST_SAG_S = 16 * SAG_S
# A load that changed during a pause may hide the converter's current for this long.
_WANDERING_S = 90.0
_ARRIVED = 0.95
# Of the surge level: what the battery may get where a return or a load's end is to be expected.
_CAUTION = 0.9
# A measured resistance may be this much too low.
_OHM_MARGIN = 1.6


class Finding(Enum):
    """Of a pause that measured the converter's current."""

    ROOM = auto()
    AT_LIMIT = auto()
    SHORTFALL = auto()
    """The supply has sagged, or the converter limits itself. More duty helps neither."""
    UNCLEAR = auto()


class OperatingPoint(NamedTuple):
    duty: float
    battery_v: float
    converter_a: float
    supply_v: float
    """NaN unless it is measured."""

    def raised_to(self, supply_v: float) -> "OperatingPoint":
        """The same current from a supply that has risen by more than its noise."""
        if supply_v > 1.01 * self.supply_v > 0:
            return self._replace(duty=self.duty * self.supply_v / supply_v, supply_v=supply_v)
        return self


class ConverterEstimate:
    def __init__(self, limits: ChargeLimits) -> None:
        self._limits = limits
        self._noise_a = limits.current_floor_a / 3
        self._sag_s = SAG_S
        self._cautious_s = self._wandering_s = self._rest_a = self._least_load_a = 0.0
        self._battery_v, self._jitter_v = math.nan, 0.0
        self.forget()

    def forget(self) -> None:
        self._point: OperatingPoint | None = None
        # The last point that no change of load can have flattered.
        self._proven: OperatingPoint | None = None
        self._ramp: list[OperatingPoint] | None = None
        self._ohm, self._is_ohm_measured = self._limits.min_wiring_ohm, False
        # Measured beside a load, which may have changed meanwhile.
        self._unproven_ohm: float | None = None
        # The battery's current answers the duty, and so shows the converter's.
        self._is_tracking = True
        self._peak_a = self._rest_a
        self.unconfirmed_s = 0.0
        """For how long the converter has been off, or has given less than it should."""

    @property
    def most_ohm(self) -> float:
        """The wiring's resistance, erring high."""
        return _OHM_MARGIN * self._ohm if self._is_ohm_measured else self._limits.max_wiring_ohm

    def highest_duty(self) -> float:
        if self._is_tracking:
            return math.inf
        point, most_a = self._point, self._most_a
        # In discontinuous conduction the current grows only with the square of the duty.
        safe_duty = self._limits.safe_duty(self._battery_v)
        worst_a = self._limits.most_current_a(safe_duty, self._battery_v)
        harmless_duty = safe_duty * math.sqrt(most_a / worst_a)
        if point is None:
            return min(harmless_duty, safe_duty)
        if not self._is_ohm_measured:
            growth = math.sqrt(most_a / max(point.converter_a, self._noise_a / 100))
            harmless_duty = max(harmless_duty, growth * point.duty)
        # Room for the voltage's noise. At the bound, each measurement would add it anew.
        is_at_bound = point.converter_a > 0.9 * self._limits.max_converter_a
        noise_v = 0.0 if is_at_bound else self._jitter_v / 2
        duty = (self._battery_v + noise_v + most_a * self._ohm) / self._supply_v(point)
        return max(duty, min(harmless_duty, safe_duty))

    def pass_time(
        self, reading: Reading, jitter_v: float, noise_a: float, is_satisfied: bool
    ) -> None:
        """Take every sound reading. `is_satisfied`: the duty is up, and not held back."""
        self._jitter_v, self._noise_a = jitter_v, noise_a
        change_v = reading.voltage_v - self._battery_v
        is_noise = abs(change_v) < 2.5 * jitter_v
        self._battery_v = self._battery_v + 0.2 * change_v if is_noise else reading.voltage_v
        self._cautious_s -= reading.dt_s
        self._wandering_s -= reading.dt_s
        self.unconfirmed_s = 0.0 if is_satisfied else self.unconfirmed_s + reading.dt_s
        self._point = self._point and self._point.raised_to(reading.supply_v)
        self._proven = self._proven and self._proven.raised_to(reading.supply_v)

    def while_off(self, rest_a: float) -> None:
        """The converter gives nothing, and the battery's current has settled at `rest_a`."""
        if self.unconfirmed_s >= self._patience_s:
            self.forget()
        self._rest_a = self._peak_a = rest_a
        self._least_load_a = min(self._least_load_a, max(-rest_a, 0.0))
        self._ramp = []

    def while_on(self, reading: Reading, duties: tuple[float, float], wanted_a: float) -> None:
        """`duties` are the last two: the reading may show either."""
        current_a = reading.current_a
        if current_a < self._peak_a - max(self._noise_a, 0.1 * (self._peak_a - self._rest_a)):
            # A load has come, or the supply has fallen.
            self._is_tracking, self._ramp = False, None
        elif current_a >= self._peak_a and min(duties) > 0:
            self._peak_a = current_a
            self._rise(reading, duties, wanted_a)
        point, certain_a = self._point, current_a - max(self._rest_a, 0.0)
        if point is None or self._is_tracking or self._limits.settings.other_chargers:
            return
        # The converter gives at least what the battery takes.
        is_telling = certain_a >= max(self._telling_a(point), self._limits.current_floor_a)
        # Without the margin, each peak of the noise would lower the bound for good.
        margin_a = self._noise_a + self._jitter_v / 4 / self._ohm
        if is_telling and certain_a > self._estimate_a(point, max(duties)) + margin_a:
            self._point = self._proven = self._at(reading, max(duties), certain_a)

    def measure(self, reading: Reading, duty: float, fall_a: float, rise_a: float) -> Finding:
        """A pause lowered the current by `fall_a`, and its end raised it by `rise_a`."""
        low_a, high_a = sorted((max(fall_a, 0.0), max(rise_a, 0.0)))
        if abs(fall_a - rise_a) > 2 * self._noise_a:
            self._wandering_s = _WANDERING_S
        is_load_steady = abs(fall_a - rise_a) < self._noise_a and self._wandering_s <= 0
        if self._unproven_ohm and is_load_steady and self._point:
            is_as_tracked = abs(high_a - self._estimate_a(self._point, duty)) < 2 * self._noise_a
            self._adopt(self._unproven_ohm if is_as_tracked else math.inf)
        self._unproven_ohm, self._is_tracking = None, False
        if doubt := self._doubt(reading, duty, low_a, high_a):
            self._point = self._proven
            if doubt is Finding.SHORTFALL:
                self._be_cautious(least_load_a=max(-self._rest_a, 0.0))
            return doubt
        # A load that lasted just as long as the pause looks like more current, but only once.
        expected_a = self._estimate_a(self._point, duty) if self._point else math.inf
        is_surprise = self._proven is not None and low_a > expected_a + 4 * self._noise_a
        self._point, self.unconfirmed_s = self._at(reading, duty, high_a), 0.0
        if is_load_steady and not is_surprise:
            self._prove(self._point._replace(converter_a=low_a))
        has_room = high_a < 0.8 * self._most_a
        self._is_tracking = is_load_steady and has_room and not self._is_ohm_measured
        self._rest_a, self._peak_a = reading.current_a - high_a, reading.current_a
        return Finding.ROOM if has_room else Finding.AT_LIMIT

    def sees_sag(self, reading: Reading) -> bool:
        """The supply is measured, and lower than it was."""
        return self._point is not None and reading.supply_v < 0.99 * self._point.supply_v

    def needs_measuring(self, output_a: float) -> bool:
        """`output_a` is the battery's current above that of the load, as last known."""
        return self._unproven_ohm is not None or output_a > 1.1 * self._limits.max_converter_a

    def note_surge(self, current_a: float) -> None:
        self._be_cautious(least_load_a=math.inf)
        if current_a > 1.1 * self._limits.max_converter_a:
            self._sag_s = min(2 * self._sag_s, _LONGEST_SAG_S)

    @property
    def _patience_s(self) -> float:
        """A point in discontinuous conduction says little, and may be a load's doing."""
        is_weak = self._point and self._point.duty < self._limits.safe_duty(self._battery_v)
        return self._sag_s / 10 if is_weak else self._sag_s

    @property
    def _most_a(self) -> float:
        most_a = self._limits.max_converter_a
        if self._cautious_s <= 0:
            return most_a
        return min(most_a, _CAUTION * self._limits.surge_a + self._least_load_a)

    def _prove(self, point: OperatingPoint) -> None:
        most_a = self._limits.most_current_a(point.duty, point.battery_v)
        if self._noise_a < point.converter_a < most_a:
            self._proven = point

    def _doubt(self, reading: Reading, duty: float, low_a: float, high_a: float) -> Finding | None:
        """Why a measured current must not raise the bound; None if it may."""
        if (proven := self._proven) is None:
            return None
        is_starting = not self._is_ohm_measured and proven.converter_a <= self._telling_a(proven)
        if is_starting and self._wandering_s > 0:
            # A load that wanders by more than the current itself would never let the start go on.
            return None
        expected_a, mean_a = self._estimate_a(proven, duty), (low_a + high_a) / 2
        is_low = high_a < min(expected_a, self._limits.settings.current_a)
        if is_low and low_a > self._noise_a / 2 and reading.supply_v >= 0.995 * proven.supply_v:
            # The supply is measured, so no sag hides here: the proven point was wrong.
            return None
        needed_a = min(proven.converter_a, expected_a)
        if self._is_ohm_measured:
            needed_a += (expected_a - needed_a) / _OHM_MARGIN
        needed_a -= max(0.1 * needed_a, self._noise_a)
        if mean_a < needed_a and high_a < expected_a:
            is_clear = high_a - low_a < max(self._noise_a, (needed_a - high_a) / 2)
            return Finding.SHORTFALL if is_clear else Finding.UNCLEAR
        is_small = mean_a < 0.9 * self._telling_a(proven) - self._noise_a / 2
        return Finding.UNCLEAR if is_small else None

    def _telling_a(self, point: OperatingPoint) -> float:
        """A smaller current may be discontinuous, and then says little about the supply."""
        return min(point.converter_a, self._limits.settings.current_a / 2)

    def _be_cautious(self, least_load_a: float) -> None:
        self._cautious_s, self._least_load_a = SAG_S, least_load_a

    def _rise(self, reading: Reading, duties: tuple[float, float], wanted_a: float) -> None:
        """The current is the highest since the last rest."""
        output_a = reading.current_a - self._rest_a
        has_arrived = reading.current_a >= _ARRIVED * wanted_a or output_a >= self._most_a
        has_arrived &= output_a > self._noise_a
        if self._is_tracking:
            self._point = self._at(reading, min(duties), output_a)
            self._prove(self._point._replace(converter_a=min(output_a, reading.current_a)))
            self._is_tracking = not has_arrived
        if reading.current_a > self._limits.surge_a:
            # So steep a rise cannot be matched to one duty.
            self._ramp = None
        if self._ramp is None:
            return
        latest = OperatingPoint(sum(duties) / 2, reading.voltage_v, output_a, reading.supply_v)
        if has_arrived:
            ohm = self._slope_ohm(self._ramp, latest)
            if self._rest_a > -self._noise_a:
                self._adopt(ohm)
            elif not self._is_ohm_measured:
                self._unproven_ohm = ohm
            self._ramp = None
        elif not self._ramp or output_a > self._ramp[-1].converter_a + self._noise_a:
            self._ramp.append(latest)

    def _slope_ohm(self, ramp: list[OperatingPoint], end: OperatingPoint) -> float:
        """The least on the way up: where conduction is discontinuous, the slope is far higher."""
        least_ohm = math.inf
        for start in ramp:
            growth = end.duty / start.duty
            rise_a = end.converter_a - growth * start.converter_a
            if rise_a >= self._limits.settings.current_a / 4:
                least_ohm = min(least_ohm, (growth * start.battery_v - end.battery_v) / rise_a)
        return least_ohm

    def _adopt(self, ohm: float) -> None:
        if self._limits.min_wiring_ohm < ohm < self._limits.max_wiring_ohm:
            if self._is_ohm_measured:
                # A supply that moved during one start must not decide it. Too low is the safe side.
                ohm = min(max(ohm, self._ohm / 1.4), 1.1 * self._ohm)
            self._ohm, self._is_ohm_measured = ohm, True

    def _at(self, reading: Reading, duty: float, converter_a: float) -> OperatingPoint:
        return OperatingPoint(duty, self._battery_v, converter_a, reading.supply_v)

    def _supply_v(self, point: OperatingPoint) -> float:
        return max(point.battery_v + point.converter_a * self._ohm, 1e-3) / point.duty

    def _estimate_a(self, point: OperatingPoint, duty: float) -> float:
        return (duty * self._supply_v(point) - self._battery_v) / self._ohm

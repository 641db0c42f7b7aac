"""Joins profile, regulator and sensor check, under the user's commands."""

import math

from pydantic import Field

from bmsd.charging.limits import SURGE, ChargeLimits
from bmsd.charging.profile import Profile, Progress, SavedProgress
from bmsd.charging.regulator import Regulator
from bmsd.charging.sensor_check import SensorCheck
from bmsd.charging.status import ChargerStatus
from bmsd.errors import UserError
from bmsd.estimate import Estimate
from bmsd.protection.reading import Reading
from bmsd.settings import Settings

CUT_ABOVE_LIMIT_V = 0.015
"""For each cell. Too sudden to regulate away, as when a load goes off: the duty is cut."""
_NUDGE = 0.02


class SavedCharger(Settings):
    enabled: bool
    soc_target: float | None = Field(ge=0, le=1)
    current_limit_a: float | None = Field(ge=0)
    history_lost: bool
    progress: SavedProgress


class Charger:
    def __init__(self, limits: ChargeLimits) -> None:
        self.limits = limits
        self._settings = limits.settings
        self._profile = Profile(limits)
        self._regulator = Regulator(limits)
        self._sensors = SensorCheck(limits)
        self._surge_a = min(SURGE * limits.settings.current_a, limits.battery.max_charge_a)
        self._cut_v = CUT_ABOVE_LIMIT_V * limits.battery.series
        self._wanted_a = 0.0
        self._sensors_allow = self._is_nudging = False
        self._has_supply = True
        self._is_held = True
        self._enabled = True
        # None until commanded, so that a change of the configuration takes effect.
        self._soc_target: float | None = None
        self._current_limit_a: float | None = None
        self.history_lost = False

    @property
    def soc_target(self) -> float:
        most = self._settings.soc_target
        return most if self._soc_target is None else min(self._soc_target, most)

    @property
    def current_limit_a(self) -> float:
        most_a = self._settings.current_a / (2 if self.history_lost else 1)
        return most_a if self._current_limit_a is None else min(self._current_limit_a, most_a)

    def observe(self, reading: Reading) -> dict[str, float]:
        """Take in what the last duty did. Returns the quantities that protection watches."""
        sensors, is_saturated = self._sensors, self._regulator.is_saturated
        is_on = self._regulator.duty > 0
        is_charging = is_on and sensors.sees_current(reading)
        if reading.is_sound:
            sensors.track(reading, is_charging or is_saturated or self._is_nudging)
            if is_on:
                self._sensors_allow = sensors.while_on(reading, self._wanted_a, is_saturated)
            else:
                self._sensors_allow = sensors.while_off(reading)
            self._profile.count(reading, is_charging, self.current_limit_a)
        if is_on and reading.current_a > self._surge_a:
            sensors.note_surge()
        progress = self._profile.progress
        return {
            "frozen_s": sensors.frozen_s,
            "stuck_voltage": sensors.is_voltage_stuck,
            "no_current": is_saturated and not is_charging,
            "idle_current_a": 0.0 if is_on or self._is_nudging else reading.current_a,
            "wrong_current_sign": sensors.wrong_sign_strikes,
            "dead_current_sensor": sensors.dead_sensor_strikes,
            "start_surges": sensors.surge_strikes,
            "precharge_failed": progress.precharge_ah,
            "too_much_charge": progress.charge_ah,
            "no_temperature": not reading.has_temperature,
        }

    def regulate(self, reading: Reading, estimate: Estimate) -> None:
        """Set the duty. Only for a sound reading on which protection allows charging."""
        sensors, regulator = self._sensors, self._regulator
        self._has_supply = self._supply_suffices(reading)
        if not (self._enabled and self._has_supply and self.current_limit_a > 0):
            self.hold()
            return
        self._is_held = False
        wanted_a = self._profile.wanted_a(
            reading,
            estimate,
            self.soc_target,
            self.current_limit_a,
            is_starved=regulator.is_saturated,
            offset_a=max(sensors.rest_a, 0.0),
        )
        headroom_v = self._profile.headroom_v(reading)
        is_overshoot = reading.current_a > self._surge_a or headroom_v < -self._cut_v
        if wanted_a is None or is_overshoot or not self._sensors_allow:
            self._is_nudging = False
            regulator.stop()
            return
        self._wanted_a = self._nudged_a(reading, wanted_a)
        output_a = reading.current_a - sensors.rest_a if sensors.sees_current(reading) else 0.0
        regulator.step(reading, self._wanted_a, headroom_v, output_a)

    def hold(self) -> None:
        """Duty 0 now. The charge goes on later from where it was, with a soft start."""
        self._is_held, self._is_nudging = True, False
        self._regulator.stop()
        self._profile.interrupt()

    def interrupt(self) -> None:
        """As `hold`, where samples were missed."""
        self.hold()
        self._sensors.interrupt()

    def status(self, has_fault: bool) -> ChargerStatus:
        phase = self._profile.phase
        if has_fault:
            phase = "fault"
        elif not self._enabled:
            phase = "off"
        elif self._is_held and phase != "done":
            phase = "waiting"
        return ChargerStatus(
            phase,
            self._profile.setpoint_a,
            self._regulator.duty,
            self._enabled,
            self.soc_target,
            self.current_limit_a,
        )

    def warnings(self) -> tuple[str, ...]:
        return (
            ("no_supply",) * (not self._has_supply)
            + ("time_limit",) * self._profile.progress.timed_out
            + ("history_lost",) * self.history_lost
        )

    def set_enabled(self, enabled: bool) -> None:
        if enabled and not self._enabled and self._profile.progress.step == "done":
            self._profile.progress = Progress()
        self._enabled = enabled
        if not enabled:
            self.hold()

    def set_soc_target(self, soc: float) -> None:
        most = self._settings.soc_target
        if not 0 <= soc <= most:
            raise UserError(
                f"the SOC target must be from 0 to the configured {most:g}, not {soc:g}"
            )
        if soc < self.soc_target:
            self.hold()
        self._soc_target = soc

    def set_current_limit(self, current_a: float) -> None:
        most_a = self._settings.current_a
        if not 0 <= current_a <= most_a:
            raise UserError(
                f"the current limit must be from 0 to the configured {most_a:g} A,"
                f" not {current_a:g}"
            )
        self._current_limit_a = current_a
        if current_a == 0:
            self.hold()

    def forgive(self, had_latched_fault: bool) -> None:
        """Forget the evidence behind the faults that are being cleared."""
        self.history_lost = False
        self._sensors.forgive()
        if had_latched_fault or self._profile.progress.timed_out:
            self._profile.progress = Progress()

    def save(self) -> dict[str, object]:
        return {
            "enabled": self._enabled,
            "soc_target": self._soc_target,
            "current_limit_a": self._current_limit_a,
            "history_lost": self.history_lost,
            "progress": dict(vars(self._profile.progress)),
        }

    def restore(self, saved: SavedCharger) -> None:
        self._enabled, self.history_lost = saved.enabled, saved.history_lost
        self._soc_target, self._current_limit_a = saved.soc_target, saved.current_limit_a
        self._profile.progress = Progress(**saved.progress.model_dump())

    def _supply_suffices(self, reading: Reading) -> bool:
        """A weak supply may sag for as long as it gives current."""
        needed_v = reading.voltage_v
        if self._regulator.duty == 0 or not self._sensors.sees_current(reading):
            needed_v = max(self.limits.lowest_supply_v(needed_v), self.limits.weakest_supply_v)
        return math.isnan(reading.supply_v) or reading.supply_v >= needed_v

    def _nudged_a(self, reading: Reading, wanted_a: float) -> float:
        """A coarse sensor stands still at the setpoint. Ease off until it shows that it lives."""
        is_still = self._sensors.frozen_s > self.limits.battery.stuck_s / 3
        least_a = max(wanted_a - self.limits.current_floor_a, self.limits.current_floor_a)
        self._is_nudging = is_still and reading.current_a > least_a
        if self._is_nudging:
            return min(wanted_a, reading.current_a) - _NUDGE * self._settings.current_a
        return wanted_a

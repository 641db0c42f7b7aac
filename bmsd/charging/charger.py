"""Joins profile, drive and sensor check, under the user's commands and the BMS's limits."""

import math

from pydantic import Field

from bmsd.charging.drive import Drive
from bmsd.charging.limits import ChargeLimits
from bmsd.charging.profile import Profile, Progress, SavedProgress
from bmsd.charging.sensor_check import SensorCheck
from bmsd.charging.status import ChargerStatus
from bmsd.errors import UserError
from bmsd.estimate import Estimate
from bmsd.protection.reading import Reading
from bmsd.sample import BmsView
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
        self._sensors = SensorCheck(limits)
        self._drive = Drive(limits, self._sensors)
        self._cut_v = CUT_ABOVE_LIMIT_V * limits.battery.series
        self._is_nudging = False
        self._bms_allows, self._bms_limit_a = True, math.inf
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

    @property
    def surges(self) -> int:
        return self._drive.surges

    def obey(self, bms: BmsView) -> None:
        """What the BMS last said holds until it says otherwise."""
        if bms.allows_charge is not None:
            self._bms_allows = bms.allows_charge
        if (limit_a := bms.charge_current_limit_a) is not None:
            self._bms_limit_a = limit_a if limit_a > 0 else 0.0
        if (limit_v := bms.charge_voltage_limit_v) is not None:
            self._profile.voltage_v = min(limit_v, self.limits.voltage_v) if limit_v > 0 else 0.0

    def observe(self, reading: Reading, is_late: bool) -> dict[str, float]:
        """Take in what the last duty did. Returns the quantities that protection watches.

        A late reading was made under an earlier duty, and only its charge counts.
        """
        sensors, is_starved = self._sensors, self._drive.is_starved
        is_on = self._drive.duty > 0
        is_charging = self._drive.gives_current(reading)
        lacks_current = self._drive.lacks_current(reading)
        if reading.is_sound:
            if not is_late:
                sensors.track(reading, is_charging or is_starved or self._is_nudging)
                self._drive.observe(reading)
            self._profile.count(reading, is_charging or is_late, self._allowed_a)
        is_idle = not (is_on or is_late or self._is_nudging or sensors.is_frozen_on_current)
        progress = self._profile.progress
        return {
            "frozen_s": sensors.frozen_s,
            "stuck_voltage": sensors.is_voltage_stuck,
            "no_current": lacks_current,
            "idle_current_a": reading.current_a if is_idle else 0.0,
            "wrong_current_sign": sensors.wrong_sign_strikes,
            "dead_current_sensor": sensors.dead_sensor_strikes,
            "start_surges": self._drive.surge_strikes,
            "precharge_failed": progress.precharge_ah,
            "too_much_charge": progress.charge_ah,
            "no_temperature": not reading.has_temperature,
        }

    def regulate(self, reading: Reading, estimate: Estimate) -> None:
        """Set the duty. Only for a sound reading on which protection allows charging."""
        self._has_supply = self._supply_suffices(reading)
        if not (self._enabled and self._has_supply and self._allowed_a > 0):
            self.stop()
            return
        self._is_held = False
        wanted_a = self._profile.wanted_a(
            reading,
            estimate,
            self.soc_target,
            self._allowed_a,
            is_starved=self._drive.is_starved,
            offset_a=max(self._sensors.rest_a, 0.0),
        )
        headroom_v = self._profile.headroom_v(reading)
        if wanted_a is None or headroom_v < -self._cut_v:
            self._is_nudging = False
            self._drive.stop()
        else:
            self._drive.step(reading, self._nudged_a(reading, wanted_a), headroom_v)

    def hold(self) -> None:
        """Duty 0 now. The charge goes on later from where it was."""
        self._is_held, self._is_nudging = True, False
        self._drive.cut()
        self._profile.interrupt()

    def stop(self) -> None:
        """As `hold`, and always with a soft start."""
        self._drive.stop()
        self.hold()

    def interrupt(self, missed_s: float = math.inf) -> None:
        """As `hold`, where samples were missed."""
        self._drive.stall(missed_s)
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
            self._drive.duty,
            self._enabled,
            self.soc_target,
            self.current_limit_a,
        )

    def warnings(self) -> tuple[str, ...]:
        return (
            ("no_supply",) * (not self._has_supply)
            + ("time_limit",) * self._profile.progress.timed_out
            + ("history_lost",) * self.history_lost
            + ("bms_forbids_charge",) * self._bms_forbids
            + self._drive.warnings()
        )

    def set_enabled(self, enabled: bool) -> None:
        if enabled and not self._enabled and self._profile.progress.step == "done":
            self._profile.progress = Progress()
        self._enabled = enabled
        if not enabled:
            self.stop()

    def set_soc_target(self, soc: float, estimate: Estimate | None) -> None:
        most = self._settings.soc_target
        if not 0 <= soc <= most:
            raise UserError(
                f"the SOC target must be from 0 to the configured {most:g}, not {soc:g}"
            )
        if estimate is None or (soc < self.soc_target and soc <= estimate.fullest_soc):
            self.stop()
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
            self.stop()

    def forgive(self, had_latched_fault: bool) -> None:
        """Forget the evidence behind the faults that are being cleared."""
        self.history_lost = False
        self._sensors.forgive()
        self._drive.forgive()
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

    @property
    def _bms_forbids(self) -> bool:
        empty_v = self.limits.battery.min_cell_v * self.limits.battery.series
        return not (self._bms_allows and self._bms_limit_a and self._profile.voltage_v > empty_v)

    @property
    def _allowed_a(self) -> float:
        return 0.0 if self._bms_forbids else min(self.current_limit_a, self._bms_limit_a)

    def _supply_suffices(self, reading: Reading) -> bool:
        """A weak supply may sag for as long as it gives current."""
        needed_v = reading.voltage_v
        if self._drive.duty == 0 or not self._sensors.sees_current(reading):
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

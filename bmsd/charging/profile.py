"""Decides what current the battery should get, and when a charge begins and ends."""

import math
from dataclasses import dataclass
from typing import Literal

from pydantic import Field

from bmsd.charging.limits import SURGE, ChargeLimits
from bmsd.estimate import Estimate
from bmsd.protection.reading import Reading
from bmsd.settings import Settings

STAGE_SHARES = (1.0, 0.5, 0.4, 0.3, 0.2)
"""Imran, Li and Flaih (2020): each stage ends at the same voltage limit."""
FULL_HOLD_S = 30.0
_STAGE_HOLD_S = 2.0
_SMOOTHING_S = 3.0
_SLOWEST_PACE = 0.2
_PRECHARGE_HYSTERESIS_V = 0.05
_NEARLY_FULL_SOC = 0.99
_TRIFLE_SOC = 0.005
_TRIFLE_CELL_V = 0.02
TARGET_TOLERANCE = 0.015
"""How far the top of the estimate's band may pass an SOC target."""

Step = Literal["waiting", "precharge", "constant_current", "constant_voltage", "done"]


class SavedProgress(Settings):
    step: Step
    stage: int = Field(ge=0, lt=len(STAGE_SHARES))
    time_s: float = Field(ge=0)
    charge_ah: float = Field(ge=0)
    peak_charge_ah: float = Field(ge=0)
    precharge_ah: float = Field(ge=0)
    soc_target: float = Field(ge=0, le=1)
    restart_below_soc: float
    allowance: float = Field(ge=0)
    timed_out: bool


@dataclass
class Progress:
    """Of one charge. It survives a restart."""

    step: Step = "waiting"
    stage: int = 0
    time_s: float = 0.0
    charge_ah: float = 0.0
    """Net, and never below 0."""
    peak_charge_ah: float = 0.0
    precharge_ah: float = 0.0
    soc_target: float = 1.0
    """The one in force when the charge ended."""
    restart_below_soc: float = 0.0
    allowance: float = 0.0
    """The SOC by which doubt cut the charge short."""
    timed_out: bool = False


class Profile:
    def __init__(self, limits: ChargeLimits) -> None:
        self._limits = limits
        self._settings = limits.settings
        self._battery = limits.battery
        self._has_stages = limits.settings.profile == "five-stage"
        self._taper_ohm = limits.taper_v / limits.settings.current_a
        self.progress = Progress()
        self.voltage_v = self._full_at_v = limits.voltage_v
        """The charge voltage of the pack. A BMS may lower it."""
        self.interrupt()

    def interrupt(self) -> None:
        """The charger is held off: a low current now says nothing about being full."""
        self._held_s = 0.0
        self._smooth_headroom_v = self._smooth_current_a = self._smooth_wanted_a = math.nan
        self.setpoint_a = 0.0

    @property
    def phase(self) -> str:
        if self._has_stages and self.progress.step == "constant_current":
            return f"stage_{self.progress.stage + 1}"
        return self.progress.step

    def headroom_v(self, reading: Reading) -> float:
        """What the pack's voltage may still rise by, for its own sake and its highest cell's."""
        pack_v = self.voltage_v - reading.voltage_v
        cell_v = (self._battery.max_cell_v - reading.highest_cell_v) * self._battery.series
        return cell_v if cell_v < pack_v else pack_v

    def count(self, reading: Reading, is_charging: bool, current_limit_a: float) -> None:
        """Keep the time and the charge that this charge has used."""
        progress, capacity_ah = self.progress, self._battery.capacity_ah
        if progress.step in ("waiting", "done"):
            return
        most_a = SURGE * self._settings.current_a if is_charging else 0.0
        current_a = max(-self._battery.max_discharge_a, min(reading.current_a, most_a))
        added_ah = current_a * reading.dt_s / 3600
        progress.charge_ah = max(0.0, progress.charge_ah + added_ah)
        if progress.step == "precharge":
            progress.precharge_ah = max(0.0, progress.precharge_ah + added_ah)
        if is_charging:
            # A charge that a command or the temperature slows down gets more time.
            pace = min(current_limit_a, self._derated_a(reading)) / self._settings.current_a
            progress.time_s += reading.dt_s * max(pace, _SLOWEST_PACE)
        progress.peak_charge_ah = max(progress.peak_charge_ah, progress.charge_ah)
        if progress.peak_charge_ah - progress.charge_ah > self._settings.restart_drop * capacity_ah:
            # The battery was used meanwhile, as on a solar pack each night: this is a new charge.
            self.progress = Progress(step=progress.step)

    def wanted_a(
        self,
        reading: Reading,
        estimate: Estimate,
        soc_target: float,
        current_limit_a: float,
        is_starved: bool,
        offset_a: float,
    ) -> float | None:
        """The current for the regulator to aim at; None when the charge is over.

        `is_starved`: the supply cannot give more. `offset_a` of the current is not the charger's.
        """
        soc, doubt = estimate.fullest_soc, self._settings.sigma_margin * estimate.fullest_soc_sigma
        # Full is a matter of voltage and current. Any lower target must allow for doubt.
        allowance = max(doubt - TARGET_TOLERANCE, 0.0) if soc_target < 1 else 0.0
        if self.progress.step == "done":
            if not self._may_restart(soc, allowance, soc_target):
                return None
            self.progress = Progress()

        headroom_v = self.headroom_v(reading)
        self._choose_step(reading)
        steady_a = min(self._step_current_a(), self._derated_a(reading), current_limit_a)
        # Near the limit the current falls in proportion to the headroom, and is 0 at the limit.
        excess_v = headroom_v - self._taper_ohm * max(reading.current_a, 0.0)
        tapered_a = reading.current_a + excess_v / (self._taper_ohm + self._limits.min_loop_ohm)
        wanted_a = min(steady_a, tapered_a)
        self._smooth(reading, headroom_v, max(wanted_a, 0.0))

        at_target = soc_target < 1 and soc + allowance >= soc_target
        filled_slowly = is_starved and soc - doubt >= _NEARLY_FULL_SOC
        self.progress.timed_out = self.progress.time_s >= 3600 * self._limits.max_time_h
        is_full = self._advance(reading.dt_s, steady_a, offset_a)
        if is_full or at_target or filled_slowly or self.progress.timed_out:
            self._finish(soc + allowance, soc_target, allowance if at_target else 0.0)
            return None
        is_tapering = self.progress.step == "constant_voltage"
        self.setpoint_a = min(steady_a, self._smooth_wanted_a) if is_tapering else steady_a
        return wanted_a

    def _choose_step(self, reading: Reading) -> None:
        progress, threshold_v = self.progress, self._limits.precharge_cell_v
        mean_v = reading.voltage_v / self._battery.series
        lowest_v = reading.lowest_cell_v if reading.lowest_cell_v < mean_v else mean_v
        if progress.step == "precharge":
            threshold_v += _PRECHARGE_HYSTERESIS_V
        if lowest_v < threshold_v:
            progress.step = "precharge"
        elif progress.step in ("waiting", "precharge"):
            progress.step = "constant_current"

    def _step_current_a(self) -> float:
        if self.progress.step == "precharge":
            return self._limits.precharge_current_a
        share = STAGE_SHARES[self.progress.stage] if self._has_stages else 1.0
        return share * self._settings.current_a

    def _derated_a(self, reading: Reading) -> float:
        share = self._battery.derating(reading.coldest_c, reading.hottest_c)
        return share * self._settings.current_a

    def _smooth(self, reading: Reading, headroom_v: float, wanted_a: float) -> None:
        if math.isnan(self._smooth_headroom_v):
            self._smooth_headroom_v, self._smooth_current_a = headroom_v, reading.current_a
            self._smooth_wanted_a = wanted_a
        share = reading.dt_s / (_SMOOTHING_S + reading.dt_s)
        self._smooth_headroom_v += share * (headroom_v - self._smooth_headroom_v)
        self._smooth_current_a += share * (reading.current_a - self._smooth_current_a)
        self._smooth_wanted_a += share * (wanted_a - self._smooth_wanted_a)

    def _advance(self, dt_s: float, steady_a: float, offset_a: float) -> bool:
        """Move on as the voltage reaches its limit. True when the battery is full."""
        progress, series = self.progress, self._battery.series
        spare_v = self._smooth_headroom_v - self._taper_ohm * steady_a
        if progress.step == "precharge":
            return False
        if self._has_stages:
            # The current of the stage before must have gone, or it would end this one too.
            has_settled = self._smooth_current_a < steady_a + 0.03 * self._settings.current_a
            if not self._holds(spare_v <= 0 and has_settled, _STAGE_HOLD_S, dt_s):
                return False
            if progress.stage == len(STAGE_SHARES) - 1:
                return True
            progress.stage += 1
            return False
        if spare_v <= 0:
            progress.step = "constant_voltage"
        elif spare_v > 0.02 * series:
            progress.step = "constant_current"
        tail_a = self._limits.tail_current_a + min(offset_a, 2 * self._limits.current_floor_a)
        at_limit = self._smooth_headroom_v <= self._taper_ohm * tail_a + 0.003 * series
        return self._holds(at_limit and self._smooth_current_a <= tail_a, FULL_HOLD_S, dt_s)

    def _holds(self, condition: bool, hold_s: float, dt_s: float) -> bool:
        self._held_s = self._held_s + dt_s if condition else 0.0
        if self._held_s < hold_s:
            return False
        self._held_s = 0.0
        return True

    def _finish(self, soc: float, soc_target: float, allowance: float) -> None:
        self.progress.step, self.progress.allowance = "done", allowance
        self.progress.soc_target, self._full_at_v = soc_target, self.voltage_v
        self.progress.restart_below_soc = min(soc, soc_target) - self._settings.restart_drop
        self.interrupt()

    def _may_restart(self, soc: float, allowance: float, soc_target: float) -> bool:
        """Target or charge voltage has risen, the battery was used, or the doubt has shrunk."""
        if soc_target > self.progress.soc_target:
            return True
        has_risen = self.voltage_v > self._full_at_v + _TRIFLE_CELL_V * self._battery.series
        if has_risen and not self.progress.timed_out:
            return True
        if allowance < self.progress.allowance - _TRIFLE_SOC:
            return soc + allowance < soc_target - _TRIFLE_SOC
        return soc + allowance < min(self.progress.restart_below_soc, soc_target)

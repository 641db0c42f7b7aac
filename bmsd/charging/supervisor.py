"""Protection and charge control behind one step. No I/O and no clock: time comes with samples."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

from bmsd.cell.battery import Battery
from bmsd.charging.charger import Charger, SavedCharger
from bmsd.charging.describe import describe
from bmsd.charging.lateness import Lateness
from bmsd.charging.limits import SURGE, charge_limits
from bmsd.charging.profile import Progress
from bmsd.charging.rules import charger_rules
from bmsd.charging.settings import ChargerSettings
from bmsd.charging.status import Control
from bmsd.errors import UserError
from bmsd.estimate import Estimate
from bmsd.protection.limits import battery_limits
from bmsd.protection.monitor import Protection
from bmsd.protection.reading import LONGEST_STEP_S, Reading, read
from bmsd.protection.rules import battery_rules
from bmsd.protection.settings import ProtectionSettings
from bmsd.sample import Sample
from bmsd.settings import Settings

# A burst of samples may share a time stamp. A longer run means that the clock has stopped.
_LONGEST_BURST = 50
_LONGEST_WITHOUT_ESTIMATE_S = 2.0


class _Saved(Settings):
    latched: list[str]
    charger: SavedCharger | None


class Supervisor:
    def __init__(
        self, battery: Battery, charger: ChargerSettings | None, protection: ProtectionSettings
    ) -> None:
        surge_a = SURGE * charger.current_a if charger else 0.0
        is_only_charger = charger is not None and not charger.other_chargers
        self._limits = battery_limits(battery, protection, surge_a, is_only_charger)
        self.rules = battery_rules(self._limits, has_charger=charger is not None)
        self._charger = None
        if charger:
            self._charger = Charger(charge_limits(battery, charger, self._limits))
            self.rules += charger_rules(self._charger.limits)
        self._protection = Protection(self.rules, may_latch=charger is not None)
        self._time_s = math.nan
        self._lateness = Lateness()
        self._late_samples = 0
        self._stalled_samples = self._cells = 0
        self._estimate: Estimate | None = None
        self._without_estimate_s = 0.0
        self._unused_state = _Saved(latched=[], charger=None)
        self.control: Control
        """The latest decision."""
        self._decide()

    def step(
        self, sample: Sample, estimate: Estimate | None, arrival_s: float | None = None
    ) -> Control:
        """Take any raw sample. `estimate` is None where the estimator did not get it.

        `arrival_s` is the host's time, where there is one. Protection sees a sample that has
        waited in a buffer, but the duty is then 0.
        """
        dt_s = self._advance_time(sample.time_s)
        is_stale = self._charger is not None and dt_s > LONGEST_STEP_S
        is_late = self._charger is not None and self._lateness.is_late(sample.time_s, arrival_s)
        self._late_samples += is_late
        if self._charger and (is_stale or sample.after_gap):
            self._charger.interrupt()
            dt_s = 0.0
        elif self._charger and is_late:
            self._charger.interrupt(missed_s=dt_s)
        if sample.cell_voltages_v:
            # From now on a sample without them would hide the highest cell.
            self._cells = self._limits.series
        reading = read(sample, dt_s, self._cells)
        values = self._measure(reading, estimate, is_stale)
        if self._charger:
            if sample.bms:
                self._charger.obey(sample.bms)
            values |= self._charger.observe(reading, is_late)
        self._protection.check(values, dt_s)
        if self._charger and self._estimate and not (is_late or self._protection.forbids_charging):
            self._charger.regulate(reading, self._estimate)
        return self._decide()

    @property
    def is_at_rest(self) -> bool:
        """Without a charger, sound samples inside every warning level may then be left out."""
        return self._protection.is_at_rest

    def stale(self) -> Control:
        """The samples have stopped. The next good one ends the fault."""
        return self._trip("stale")

    def output_failed(self) -> Control:
        """The duty did not reach the converter. Call it for as long as that is so."""
        return self._trip("output_failed")

    def set_enabled(self, enabled: bool) -> None:
        self._commanded().set_enabled(enabled)
        self._decide()

    def set_soc_target(self, soc: float) -> None:
        self._commanded().set_soc_target(soc, self._estimate)
        self._decide()

    def set_current_limit(self, current_a: float) -> None:
        self._commanded().set_current_limit(current_a)
        self._decide()

    def clear_faults(self) -> None:
        if self._charger:
            self._charger.forgive(had_latched_fault=bool(self._protection.latched))
        self._protection.clear()
        self._decide()

    def distrust_history(self) -> None:
        """A latched fault may have been lost: halve the current until faults are cleared."""
        if self._charger:
            self._charger.history_lost = True
            self._decide()

    def save(self) -> dict[str, Any]:
        if self._charger is None:
            return self._unused_state.model_dump()
        return {"latched": self._protection.latched, "charger": self._charger.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Raises ValueError, and changes nothing, if `saved` is unfit."""
        state = _Saved.model_validate(saved)
        if self._charger is None:
            # Monitoring for a while must not wipe a charger's latched faults.
            self._unused_state = state
        elif state.charger:
            self._charger.restore(state.charger)
            self._protection.restore(state.latched)
        self._decide()

    def inherit(self, saved: Mapping[str, Any]) -> None:
        """As `restore`, where the battery's description has changed: the charge starts anew."""
        state = _Saved.model_validate(saved).model_dump()
        if state["charger"]:
            state["charger"]["progress"] = vars(Progress())
        self.restore(state)

    def current_limits_a(self, sample: Sample) -> tuple[float, float]:
        """The charge and the discharge current, both positive, that the battery may take now."""
        limits, reading = self._limits, read(sample, 0.0, self._cells)
        if reading.hottest_c > limits.max_temperature_c:
            return 0.0, 0.0
        derating = limits.derating(reading.coldest_c, reading.hottest_c)
        return derating * limits.max_charge_a, limits.max_discharge_a

    def describe(self) -> list[tuple[str, str]]:
        """The limits in force, as names and texts."""
        return describe(self._charger.limits if self._charger else None, self.rules)

    def counters(self) -> dict[str, int]:
        """Since the start of the process."""
        surges = self._charger.surges if self._charger else 0
        return +Counter(surges=surges, late_samples=self._late_samples)

    def _advance_time(self, time_s: float) -> float:
        dt_s = time_s - self._time_s
        if math.isfinite(time_s):
            self._time_s = time_s
        advanced = 0 < dt_s < math.inf
        self._stalled_samples = 0 if advanced else self._stalled_samples + 1
        return dt_s if advanced else 0.0

    def _measure(
        self, reading: Reading, estimate: Estimate | None, is_stale: bool
    ) -> dict[str, float]:
        """The quantities that protection watches, apart from the charger's own."""
        has_failed = estimate is not None and (
            estimate.was_reset
            or not math.isfinite(estimate.fullest_soc + estimate.fullest_soc_sigma)
        )
        if estimate is None:
            self._without_estimate_s += min(reading.dt_s, 1.0)
        else:
            self._estimate, self._without_estimate_s = None if has_failed else estimate, 0.0
        if self._stalled_samples > _LONGEST_BURST and self._charger:
            self._protection.trip("bad_samples")
        return {
            "current_a": reading.current_a,
            "voltage_v": reading.voltage_v,
            "lowest_cell_v": reading.lowest_cell_v,
            "highest_cell_v": reading.highest_cell_v,
            "coldest_c": reading.coldest_c,
            "hottest_c": reading.hottest_c,
            "stale": 1.0 if is_stale else math.nan if estimate is None else 0.0,
            "bad_samples": not reading.is_sound
            or self._without_estimate_s >= _LONGEST_WITHOUT_ESTIMATE_S,
            "estimator_failed": has_failed,
            "output_failed": False,
        }

    def _trip(self, name: str) -> Control:
        self._protection.trip(name)
        if self._charger:
            self._charger.interrupt()
        return self._decide()

    def _commanded(self) -> Charger:
        if self._charger is None:
            raise UserError("there is no charger; add [charger] to the configuration")
        return self._charger

    def _decide(self) -> Control:
        """Every duty leaves through here."""
        protection, charger = self._protection, self._charger
        if charger is None:
            self.control = Control(protection.faults, protection.warnings)
            return self.control
        if protection.forbids_charging or self._estimate is None:
            charger.hold()
        status = charger.status(has_fault=bool(protection.faults))
        self.control = Control(protection.faults, protection.warnings + charger.warnings(), status)
        return self.control

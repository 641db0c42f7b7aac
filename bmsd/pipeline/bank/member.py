"""One pack of a bank: what its samples have shown, as the limits need it."""

import math
from typing import NamedTuple

from bmsd.charging.inverter.readings import Direction, PackReading
from bmsd.charging.status import Control
from bmsd.health.report import Health
from bmsd.pipeline.step import Pipeline
from bmsd.protection.limits import battery_limits
from bmsd.protection.reading import read
from bmsd.protection.settings import ProtectionSettings
from bmsd.sample import Alarm, BmsView, Sample
from bmsd.snapshot import Belief

_HEALTH_REFRESH_S = 5.0
# A lost reply or two does not change the limits.
_MISSING_FOR_S = 30.0
_LEAK_C_RATE = 0.03
# The switches and the current are read apart, so they may disagree for a moment.
_LEAK_SAMPLES = 3
_SHARING_C_RATE = 0.05
_SHARING_TIME_CONSTANT_S = 30.0
_CHARGE_TRIPS = {Alarm.CELL_HIGH_VOLTAGE, Alarm.HIGH_VOLTAGE, Alarm.CHARGE_OVERCURRENT}
_DISCHARGE_TRIPS = {Alarm.CELL_LOW_VOLTAGE, Alarm.LOW_VOLTAGE, Alarm.DISCHARGE_OVERCURRENT}
# Frost is the usual temperature trip, and it leaves the discharge alone.
_TEMPERATURE_TRIPS = {Alarm.HOT, Alarm.COLD}


class Pack(NamedTuple):
    name: str
    pipeline: Pipeline
    protection: ProtectionSettings = ProtectionSettings()
    max_charge_a: float | None = None
    max_discharge_a: float | None = None


class _Flow:
    """In one direction; currents are positive that way."""

    def __init__(self, rated_a: float | None, capacity_ah: float) -> None:
        self._rated_a = rated_a
        self._leak_a = _LEAK_C_RATE * capacity_ah
        self._recent_a = _SHARING_C_RATE * capacity_ah
        self._bms_a: float | None = None
        self._leaking_samples = 0
        self.is_blocked = False

    def take(self, current_a: float, is_forbidden: bool, bms_a: float | None) -> None:
        self._bms_a, self.is_blocked = bms_a, is_forbidden or bms_a == 0
        if not self.is_blocked:
            self._leaking_samples = 0
        elif self._leaking_samples < _LEAK_SAMPLES:
            self._leaking_samples = self._leaking_samples + 1 if current_a > self._leak_a else 0

    def share(self, current_a: float, dt_s: float) -> None:
        weight = -math.expm1(-dt_s / _SHARING_TIME_CONSTANT_S)
        self._recent_a += weight * (max(current_a, 0.0) - self._recent_a)

    def direction(self, model_a: float) -> Direction:
        leaks = self._leaking_samples >= _LEAK_SAMPLES
        return Direction(
            self._rated_a, self._bms_a, model_a, self._recent_a, self.is_blocked, leaks
        )


class _Extremes(NamedTuple):
    lowest: float
    highest: float


class Member:
    sample: Sample
    """Like the next three, the latest; there is none before `was_heard`."""
    belief: Belief
    control: Control
    health: Health

    def __init__(self, pack: Pack) -> None:
        self.name, self.pipeline = pack.name, pack.pipeline
        self.limits = battery_limits(pack.pipeline.battery, pack.protection)
        self.charge = _Flow(pack.max_charge_a, self.limits.capacity_ah)
        self.discharge = _Flow(pack.max_discharge_a, self.limits.capacity_ah)
        self.online = self.was_heard = False
        self.totals: dict[str, float] = pack.pipeline.save()["energy"]
        """Of charge and energy. They count in the bank's even while the pack is silent."""
        self._health_at_s = -math.inf
        self._is_health_due = False
        self._bms = BmsView()
        self._from_mean_v = _Extremes(0.0, 0.0)
        self._cells_at_s = math.nan
        self._temperatures_at_s = self._time_s = -math.inf
        unknown = _Extremes(math.nan, math.nan)
        self._cells_v = self._earlier_cells_v = unknown
        self._temperatures_c = self._earlier_temperatures_c = unknown

    def take(self, sample: Sample, belief: Belief, control: Control, time_s: float) -> None:
        self.sample, self.belief, self.control = sample, belief, control
        self._time_s, self._is_health_due = time_s, True
        mean_v = sample.voltage_v / self.limits.series
        if cells_v := sample.cell_voltages_v:
            self._from_mean_v = _Extremes(min(cells_v) - mean_v, max(cells_v) - mean_v)
            self._cells_at_s = time_s
        self._earlier_cells_v, self._earlier_temperatures_c = self._cells_v, self._temperatures_c
        self._cells_v = _Extremes(*(mean_v + distance_v for distance_v in self._from_mean_v))
        if (reading := read(sample, 0.0, 0)).has_temperature:
            self._temperatures_c = _Extremes(reading.coldest_c, reading.hottest_c)
            self._temperatures_at_s = time_s
        elif time_s - self._temperatures_at_s > _MISSING_FOR_S:
            self._temperatures_c = _Extremes(math.nan, math.nan)

        # A view that goes missing does not lift a ban.
        self._bms = bms = sample.bms or self._bms
        trips = {*bms.alarms}
        forbids_charge = bms.allows_charge is False or bool(
            trips & _CHARGE_TRIPS or (bms.allows_charge is None and trips & _TEMPERATURE_TRIPS)
        )
        forbids_discharge = bms.allows_discharge is False or (
            bms.allows_discharge is None and bool(trips & _DISCHARGE_TRIPS)
        )
        self.charge.take(sample.current_a, forbids_charge, _usable(bms.charge_current_limit_a))
        self.discharge.take(
            -sample.current_a, forbids_discharge, _usable(bms.discharge_current_limit_a)
        )
        self.online = self.was_heard = True

    def refresh_health(self, time_s: float) -> None:
        """It is not free, and moves slowly."""
        if self._is_health_due and abs(time_s - self._health_at_s) >= _HEALTH_REFRESH_S:
            self._health_at_s, self._is_health_due = time_s, False
            if health := self.pipeline.health():
                self.health = health
                self.totals = {name: getattr(health, name) for name in self.totals}

    def note_sharing(self, bank_c_rate: float, dt_s: float) -> None:
        """A small current says more about the sensors than about how the packs share."""
        if abs(bank_c_rate) >= _SHARING_C_RATE:
            flow = self.charge if bank_c_rate > 0 else self.discharge
            flow.share(math.copysign(1, bank_c_rate) * self.sample.current_a, dt_s)

    def reading(self) -> PackReading:
        sample, socs = self.sample, self.belief.cell_socs
        cells_v = _milder(self._cells_v, self._earlier_cells_v)
        temperatures_c = _milder(self._temperatures_c, self._earlier_temperatures_c)
        return PackReading(
            limits=self.limits,
            current_a=sample.current_a,
            voltage_v=sample.voltage_v,
            highest_cell_v=self._cells_v.highest,
            lowest_cell_v=cells_v.lowest,
            lasting_highest_cell_v=cells_v.highest,
            has_lost_cells=self._time_s - self._cells_at_s > _MISSING_FOR_S,
            coldest_c=self._temperatures_c.lowest,
            hottest_c=self._temperatures_c.highest,
            lasting_coldest_c=temperatures_c.lowest,
            lasting_hottest_c=temperatures_c.highest,
            bms_voltage_v=_usable(self._bms.charge_voltage_limit_v),
            bms_alarms=self._bms.alarms,
            soc_spread=0.0 if socs is None else float(socs.max() - socs.min()),
            charge=self.charge.direction(self.health.max_charge_a),
            discharge=self.discharge.direction(self.health.max_discharge_a),
        )


def _milder(now: _Extremes, earlier: _Extremes) -> _Extremes:
    if math.isnan(earlier.lowest) or math.isnan(now.lowest):
        return now
    return _Extremes(max(now.lowest, earlier.lowest), min(now.highest, earlier.highest))


def _usable(limit: float | None) -> float | None:
    return abs(limit) if limit is not None and math.isfinite(limit) else None

"""How the battery has been used: totals by day, full charges, and the deepest discharge."""

import math
from dataclasses import dataclass, replace
from datetime import date

from pydantic import BaseModel, ConfigDict, Field

from bmsd.cell.battery import Battery
from bmsd.estimate import Estimate
from bmsd.health.full_charge import FullChargeDetector
from bmsd.sample import Sample

KEPT_DAYS = 400
# A first guess on LFP's plateau is no record of a deep discharge.
_KNOWN_SOC_SIGMA = 0.05
_STILL_FULL_SPACING_S = 3600.0


@dataclass(slots=True)
class Day:
    energy_in_wh: float = 0.0
    energy_out_wh: float = 0.0
    watched_s: float = 0.0
    full_charges: int = 0


class Usage(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, allow_inf_nan=False)

    cycles: float = Field(0.0, ge=0)
    """The charge taken out, over the configured capacity."""
    full_charges: int = Field(0, ge=0)
    """How many were seen."""
    last_full_time: float | None = None
    """In Unix seconds; renewed each hour while the battery stays full."""
    lowest_soc: float | None = None
    """The deepest discharge, among estimates whose σ was at most 0.05."""
    lowest_soc_time: float | None = None
    """In Unix seconds."""


class SavedUsage(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    usage: Usage = Field(default_factory=Usage)
    days: dict[date, Day] = Field(default_factory=dict)
    drawn_ah: float | None = None


class UsageMeter:
    """It has no clock: the caller says when each sample was taken, and on which day."""

    def __init__(
        self, battery: Battery, saved: SavedUsage | None = None, kept_days: float = KEPT_DAYS
    ) -> None:
        saved = saved or SavedUsage()
        self.days = saved.days
        self._kept_days = kept_days
        self._capacity_ah = battery.capacity_ah
        drawn_ah = math.inf if saved.drawn_ah is None else saved.drawn_ah
        self._detector = FullChargeDetector(battery, drawn_ah)
        usage = saved.usage
        self._cycles, self._full_charges = usage.cycles, usage.full_charges
        self._last_full_time = usage.last_full_time
        self._lowest_soc, self._lowest_soc_time = usage.lowest_soc, usage.lowest_soc_time

    def add(self, sample: Sample, estimate: Estimate, dt_s: float, time: float, day: date) -> bool:
        """True where the sample completes a full charge. After a gap, `dt_s` is 0."""
        totals = self.days.get(day) or self._begin(day)
        charge_ah = sample.current_a * dt_s / 3600
        if charge_ah > 0:
            totals.energy_in_wh += charge_ah * sample.voltage_v
        else:
            totals.energy_out_wh -= charge_ah * sample.voltage_v
            self._cycles -= charge_ah / self._capacity_ah
        totals.watched_s += dt_s

        is_lowest = self._lowest_soc is None or estimate.soc < self._lowest_soc
        if is_lowest and estimate.soc_sigma <= _KNOWN_SOC_SIGMA:
            self._lowest_soc, self._lowest_soc_time = estimate.soc, time

        was_filled = self._detector.step(sample, estimate, dt_s)
        self._full_charges += was_filled
        totals.full_charges += was_filled
        if self._detector.is_full and (
            was_filled
            or self._last_full_time is None
            or abs(time - self._last_full_time) >= _STILL_FULL_SPACING_S
        ):
            self._last_full_time = time
        return was_filled

    def usage(self) -> Usage:
        return Usage(
            cycles=self._cycles,
            full_charges=self._full_charges,
            last_full_time=self._last_full_time,
            lowest_soc=self._lowest_soc,
            lowest_soc_time=self._lowest_soc_time,
        )

    def save(self) -> SavedUsage:
        """A copy, which later samples do not change."""
        drawn_ah = self._detector.drawn_ah
        return SavedUsage.model_construct(
            usage=self.usage(),
            days={day: replace(totals) for day, totals in self.days.items()},
            drawn_ah=drawn_ah if math.isfinite(drawn_ah) else None,
        )

    def _begin(self, day: date) -> Day:
        # By count and not by age, so that a clock that is years ahead erases nothing.
        while len(self.days) >= self._kept_days:
            del self.days[next(iter(self.days))]
        return self.days.setdefault(day, Day())

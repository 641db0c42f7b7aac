"""Joins readings that arrive apart, and at different rates, into samples."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Generic, Self, TypeVar

from pydantic import Field, model_validator

from bmsd.sample import Sample
from bmsd_drivers.channels import Calibration, make_sample
from bmsd_drivers.clocks import TICK_S

# Default age limits, as multiples of `stale_after_s`.
VOLTAGE_AGE = 0.6
SLOW_AGE = 4.0


class Channel(Calibration):
    min: float | None = None
    """A lower value, after calibration, is dropped."""
    max: float | None = None
    """A higher value, after calibration, is dropped."""
    max_age_s: float | None = Field(None, gt=0)
    """How long a reading holds: `stale_after_s` × 1 for current, 0.6 for voltage, else 4."""

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError("min must be below max")
        return self


ChannelT = TypeVar("ChannelT", bound=Channel)


class Slot(Generic[ChannelT]):
    """The last reading of one channel, and its age."""

    def __init__(self, key: str, channel: ChannelT, max_age_s: float) -> None:
        self.key = key
        self.channel = channel
        self.max_age_s = channel.max_age_s or max_age_s
        self.value = math.nan
        self.time_s = -math.inf

    def at(self, time_s: float) -> float:
        """NaN once the reading is too old."""
        return self.value if time_s - self.time_s <= self.max_age_s else math.nan


class Joiner(Generic[ChannelT]):
    """Each current makes a sample. One that cannot is carried in the next sample's mean."""

    def __init__(
        self,
        stale_after_s: float,
        current: ChannelT,
        voltage: ChannelT,
        temperatures: Sequence[ChannelT] = (),
        cells: Sequence[ChannelT] = (),
        supply: ChannelT | None = None,
    ) -> None:
        self.counters: Counter[str] = Counter()
        slow_s = SLOW_AGE * stale_after_s
        self.current = Slot("current_a", current, stale_after_s)
        self.voltage = Slot("voltage_v", voltage, VOLTAGE_AGE * stale_after_s)
        self._temperatures = [Slot("temperature_c", channel, slow_s) for channel in temperatures]
        self._cells = [Slot("cell_voltages_v", channel, slow_s) for channel in cells]
        self._supply = [Slot("supply_v", supply, slow_s)] if supply else []
        self._required = [self.current, self.voltage, *self._cells]
        self.slots = [*self._required, *self._temperatures, *self._supply]
        self._charge_as = 0.0
        self._span_s = 0.0
        self._has_emitted = False
        self._after_gap = False
        self.has_new_current = False

    def update(self, slot: Slot[ChannelT], reading: float, time_s: float) -> None:
        """Take a raw reading; NaN stands for one that its sender marked as bad."""
        channel = slot.channel
        value = channel.apply(reading)
        too_low = channel.min is not None and value < channel.min
        too_high = channel.max is not None and value > channel.max
        if too_low or too_high or not math.isfinite(value):
            self.counters["invalid_readings"] += 1
            # The reading before it must not go on looking live.
            if slot is not self.current:
                slot.value = math.nan
            return
        if slot is self.current:
            time_s = max(time_s, slot.time_s + TICK_S)
            self._count_charge(value, time_s - slot.time_s)
        slot.value, slot.time_s = value, time_s

    def take(self) -> list[Sample]:
        """The sample for a new current, if every voltage is fresh."""
        if not self.has_new_current:
            return []
        self.has_new_current = False
        time_s = self.current.time_s
        if self.lacking(time_s):
            self.counters["incomplete"] += 1
            if not self._has_emitted:
                self._charge_as = self._span_s = 0.0
            return []
        sample = make_sample(
            time_s,
            self._charge_as / self._span_s if self._span_s else self.current.value,
            self.voltage.value,
            [slot.at(time_s) for slot in self._temperatures],
            [slot.value for slot in self._cells],
            next((slot.at(time_s) for slot in self._supply), math.nan),
            self._after_gap,
        )
        self._charge_as = self._span_s = 0.0
        self._has_emitted, self._after_gap = True, False
        return [sample]

    def lacking(self, time_s: float) -> list[str]:
        """The keys without which there is no sample now."""
        return [slot.key for slot in self._required if math.isnan(slot.at(time_s))]

    def _count_charge(self, current_a: float, step_s: float) -> None:
        self.has_new_current = True
        if step_s <= self.current.max_age_s:
            self._charge_as += current_a * step_s
            self._span_s += step_s
        else:
            self._charge_as = self._span_s = 0.0
            self._after_gap = self._has_emitted

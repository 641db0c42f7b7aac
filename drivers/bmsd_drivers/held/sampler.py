"""Decides when held readings make a sample, and counts each current until the next one.

A sample's current has flowed *since* the previous sample, but a current sent on change flows
*from* its message on. So a change makes two samples: one closes the time for which the old
readings held, and one, a millisecond later, brings the new. A sender with a steady pace is
counted just as well that way, so the two kinds need no setting to tell them apart.
"""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Generic

from bmsd.pipeline.gaps import SHORTEST_GAP_S
from bmsd.sample import Sample
from bmsd_drivers.held.readings import Readings
from bmsd_drivers.held.slots import HeldSlot
from bmsd_drivers.joiner import ChannelT

# Readings of one moment come as separate messages, in either order.
_VOLTAGE_BEFORE_S = 0.05
_VOLTAGE_AFTER_S = 0.25
_CHANGE_S = 0.001
# While only other readings change, samples come no faster than this.
_BEAT_S = 1.0
_LONGEST_STEP_S = SHORTEST_GAP_S * 2 / 3


class Sampler(Generic[ChannelT]):
    def __init__(self, readings: Readings[ChannelT]) -> None:
        self.readings = readings
        self.counters: Counter[str] = Counter()
        self.due_s = math.inf
        """When to call `flush`."""
        self.heard_s = -math.inf
        self._longest_pause_s = max(slot.max_age_s for slot in readings.currents)
        self._beat_s = min(_BEAT_S, readings.stale_after_s / 4)
        self._new_currents: set[HeldSlot[ChannelT]] = set()
        self._has_new_voltage = False
        self._moment_s = -math.inf
        self._held: Sample | None = None
        self._held_a = math.nan
        self._counted_s = -math.inf
        self._charge_as = self._span_s = 0.0
        self._has_emitted = self._after_gap = False

    def update(self, values: Mapping[HeldSlot[ChannelT], object], now_s: float) -> list[Sample]:
        """Take one message's raw readings. An empty one says that nothing has changed."""
        readings = self.readings
        is_next_moment = now_s >= self.due_s or not self._new_currents.isdisjoint(values)
        samples = self.flush() if is_next_moment else []
        if now_s - self.heard_s > readings.stale_after_s:
            for slot in readings.cells:
                slot.forget()
        self.heard_s = now_s
        for slot, reading in values.items():
            slot.put(reading, now_s)
            if math.isnan(slot.value):
                self.counters["invalid_readings"] += 1
        self._has_new_voltage |= readings.voltage in values
        if currents := values.keys() & readings.currents:
            self._new_currents |= currents
            self._moment_s, self.due_s = now_s, now_s + _VOLTAGE_AFTER_S
        elif not self._new_currents and self._current_may_be_unchanged():
            self._moment_s = now_s
            beat_s = self._counted_s + self._beat_s
            self.due_s = min(self.due_s, max(now_s + _VOLTAGE_AFTER_S, beat_s))
        has_voltage = self._has_new_voltage and now_s - readings.voltage.time_s <= _VOLTAGE_BEFORE_S
        if has_voltage and len(self._new_currents) == len(readings.currents):
            samples += self.flush()
        return samples

    def flush(self) -> list[Sample]:
        """The samples for what has come since the last call, without waiting for more."""
        if self.due_s == math.inf:
            return []
        self.due_s, self._has_new_voltage = math.inf, False
        self._new_currents.clear()
        time_s = max(self._moment_s, self._counted_s + _CHANGE_S)
        current_a, sample = self.readings.current_a(time_s), self.readings.sample(time_s)
        samples = self._close(time_s, current_a)
        if samples and samples[-1].time_s == time_s:
            time_s += _CHANGE_S
            self._counted_s = time_s
        self._held_a, self._held = current_a, sample
        if sample is None:
            self.counters["incomplete"] += 1
            return samples
        if self._span_s and self._has_emitted:
            current_a = self._charge_as / self._span_s
        self._charge_as = self._span_s = 0.0
        sample = sample._replace(time_s=time_s, current_a=current_a, after_gap=self._after_gap)
        self._has_emitted, self._after_gap = True, False
        return [*samples, sample]

    def forget(self) -> None:
        """The connection was lost, and changes with it."""
        for slot in self.readings.slots:
            slot.forget()
        self._new_currents.clear()
        self.due_s, self._counted_s = math.inf, -math.inf
        self._held, self._held_a = None, math.nan

    def _current_may_be_unchanged(self) -> bool:
        readings = self.readings
        return not (readings.only_fresh or all(slot.is_repeated for slot in readings.currents))

    def _close(self, time_s: float, new_a: float) -> list[Sample]:
        """Account for the time since the last moment: as samples, or in the next one's mean."""
        # A charger must be regulated by each new current, and never see an old one again.
        holds = not (self.readings.only_fresh or math.isnan(self._held_a))
        flowed_a = self._held_a if holds else new_a
        if math.isnan(flowed_a):
            return []
        step_s, self._counted_s = time_s - self._counted_s, time_s
        if step_s > self._longest_pause_s:
            self._charge_as = self._span_s = 0.0
            self._after_gap = self._has_emitted
            return []
        if not holds or self._held is None:
            self._charge_as += flowed_a * step_s
            self._span_s += step_s
            return []
        pieces = math.ceil(step_s / _LONGEST_STEP_S)
        # An unchanged current needs no closing sample: the new one says the same.
        last = 1 if new_a == flowed_a and self.readings.sample(time_s) else 0
        return [
            self._held._replace(time_s=time_s - step_s * left / pieces)
            for left in reversed(range(last, pieces))
        ]

"""Applies the protection table: debounce, recovery and latching."""

import math
from collections.abc import Iterable, Mapping

from bmsd.protection.rules import WARNING_DEBOUNCE_S, Rule

# However slow the samples, one of them never counts for more: a lone wild reading trips nothing.
_LONGEST_CREDIT_S = 1.0
_WARNING_LINGERS_S = 5.0


class _Alarm:
    """Raised when a bad state lasts, and lowered when a good one does."""

    def __init__(self, raise_s: float, lower_s: float) -> None:
        self._raise_s, self._lower_s = raise_s, lower_s
        self.reset()

    def reset(self, raised: bool = False) -> None:
        self.raised = raised
        self.elapsed_s = 0.0

    def update(self, bad: bool, good: bool, dt_s: float) -> None:
        if self.raised:
            self.elapsed_s = self.elapsed_s + dt_s if good else 0.0
            if good and self.elapsed_s >= self._lower_s:
                self.reset()
        elif bad:
            self.elapsed_s += dt_s
            if self.elapsed_s >= self._raise_s:
                self.reset(raised=True)
        else:
            # Good time only pays off bad time, so a fault that flickers still trips.
            self.elapsed_s = max(0.0, self.elapsed_s - dt_s / 2)


class _Watch:
    def __init__(self, rule: Rule, may_latch: bool) -> None:
        self.rule = rule
        self.quantity = rule.quantity
        self.latches = rule.latches and may_latch
        self.sign = -1.0 if rule.falling else 1.0
        self.quiet_up_to = self.sign * (rule.trip if math.isnan(rule.warn) else rule.warn)
        self.fault = _Alarm(rule.debounce_s, math.inf if self.latches else rule.recover_s)
        self.warning = _Alarm(min(rule.debounce_s, WARNING_DEBOUNCE_S), _WARNING_LINGERS_S)
        self.past_trip = False
        self.busy = False

    def update(self, value: float, dt_s: float) -> None:
        rule, sign = self.rule, self.sign
        self.past_trip = sign * value > sign * rule.trip
        # NaN is neither bad nor good: a fault does not end because its sensor has gone.
        self.fault.update(self.past_trip, sign * value <= sign * rule.recover, dt_s)
        past_warn = sign * value > sign * rule.warn
        self.warning.update(past_warn, not past_warn, dt_s)
        self.busy = self.past_trip or any(
            alarm.raised or alarm.elapsed_s > 0 for alarm in (self.fault, self.warning)
        )


class Protection:
    def __init__(self, rules: Iterable[Rule], may_latch: bool) -> None:
        self._watches = {rule.name: _Watch(rule, may_latch) for rule in rules}
        self.faults: tuple[str, ...] = ()
        self.warnings: tuple[str, ...] = ()
        self.forbids_charging = False

    @property
    def latched(self) -> list[str]:
        return [name for name in self.faults if self._watches[name].latches]

    @property
    def is_at_rest(self) -> bool:
        """Only a value past a warning level would change anything."""
        return not any(watch.busy for watch in self._watches.values())

    def check(self, values: Mapping[str, float], dt_s: float) -> None:
        """`values` holds every rule's quantity."""
        dt_s = min(dt_s, _LONGEST_CREDIT_S)
        stirred = False
        for watch in self._watches.values():
            value = values[watch.quantity]
            if watch.busy or watch.sign * value > watch.quiet_up_to:
                watch.update(value, dt_s)
                stirred = True
        if stirred:
            self._summarise()

    def trip(self, name: str) -> None:
        watch = self._watches[name]
        watch.fault.reset(raised=True)
        watch.busy = True
        self._summarise()

    def restore(self, latched: Iterable[str]) -> None:
        """A fault whose rule is no longer in force is dropped."""
        for name in latched:
            if name in self._watches and self._watches[name].latches:
                self.trip(name)

    def clear(self) -> None:
        """Unlatch. A cause that is still there trips again; the other faults end by themselves."""
        for name in self.latched:
            self._watches[name].fault.reset()
        self._summarise()

    def _summarise(self) -> None:
        busy = [watch for watch in self._watches.values() if watch.busy]
        self.faults = tuple(watch.rule.name for watch in busy if watch.fault.raised)
        self.warnings = tuple(
            watch.rule.name for watch in busy if watch.warning.raised and not watch.fault.raised
        )
        self.forbids_charging = bool(self.faults) or any(
            watch.past_trip and watch.rule.cuts_at_once for watch in busy
        )

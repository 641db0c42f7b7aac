"""Sample times that always advance, from arrival times or from a device's own stamps."""

from bmsd.errors import UserError

TICK_S = 1e-6
"""The step between samples that nothing else tells apart."""

_COUNTER_SPANS = (2**16, 2**24, 2**30, 2**31, 2**32)
_FROZEN_AFTER_S = 2.0
# A stall makes one reading late. This many in a row mean stamps in a larger unit than declared.
_CRAWLING_STEPS = 10
_CRAWLING_PACE = 0.01


class ArrivalClock:
    """Times for readings that carry none. A capture has no arrival times, only a period."""

    def __init__(self, period_s: float | None = None) -> None:
        self._period_s = period_s
        self._last_s: float | None = None
        self._usual_step_s: float | None = None

    def spread(self, count: int, now_s: float | None) -> list[float]:
        """Times for `count` readings that came in one read; the last is `now_s`."""
        if count == 0:
            return []
        if now_s is None:
            step_s = need_period(self._period_s)
            now_s = (-step_s if self._last_s is None else self._last_s) + count * step_s
        elif self._last_s is None:
            step_s = 1e-3
        else:
            now_s = max(now_s, self._last_s + count * TICK_S)
            step_s = (now_s - self._last_s) / count
            usual_s = self._usual_step_s or step_s
            # A backlog fills the time since the last read; a burst after a silence must not.
            step_s = min(step_s, 4 * usual_s)
            self._usual_step_s = usual_s + 0.2 * (step_s - usual_s)
        self._last_s = now_s
        return [now_s - step_s * behind for behind in reversed(range(count))]


def need_period(period_s: float | None) -> float:
    if period_s is None:
        raise UserError(
            "the capture has no time stamps; give the seconds between currents as --period-s"
            " (the key `period_s`)"
        )
    return period_s


class DeviceClock:
    """Follows a device's stamps through wraps, restarts and jumps."""

    def __init__(self, unit_s: float) -> None:
        self._unit_s = unit_s
        self._stamp: float | None = None
        self._stamp_s = 0.0
        self._stamp_arrival_s: float | None = None
        self._last_s = 0.0
        self._step_s = 1.0
        self._crawling_steps = 0
        self._since_last_read_s = 0.0

    def time(self, stamp: float, arrival_s: float | None) -> tuple[float, bool]:
        """The time of a reading, and whether the stamps broke off before it."""
        previous, self._stamp = self._stamp, stamp
        if previous is None:
            self._stamp_arrival_s = arrival_s
            self._last_s = self._stamp_s = arrival_s or 0.0
            return self._last_s, False
        waited_s = None
        if arrival_s is not None and self._stamp_arrival_s is not None:
            waited_s = arrival_s - self._stamp_arrival_s
        broke = False
        # Coarse stamps repeat for a while; a frozen clock must not stop time.
        if stamp != previous or (waited_s or 0.0) > _FROZEN_AFTER_S:
            step_s = self._believable_step_s(stamp - previous, waited_s)
            if step_s is None:
                step_s, broke = waited_s or self._step_s, True
            self._step_s = step_s
            self._stamp_s += step_s
            self._stamp_arrival_s = arrival_s
        self._last_s = max(self._stamp_s, self._last_s + TICK_S)
        return self._last_s, broke

    def _believable_step_s(self, change: float, waited_s: float | None) -> float | None:
        if change < 0:
            longest_s = 1.5 * max(self._step_s, waited_s or 0.0)
            wrapped = ((change + span) * self._unit_s for span in _COUNTER_SPANS)
            return next((step_s for step_s in wrapped if 0 < step_s <= longest_s), None)
        longest_s = 1e6 if waited_s is None else waited_s + max(5.0, 10 * self._step_s)
        step_s = change * self._unit_s
        self._since_last_read_s += step_s
        if waited_s:
            is_crawling = self._since_last_read_s < _CRAWLING_PACE * waited_s
            self._crawling_steps = self._crawling_steps + 1 if is_crawling else 0
            self._since_last_read_s = 0.0
        keeps_pace = self._crawling_steps < _CRAWLING_STEPS
        return step_s if keeps_pace and 0 < step_s <= longest_s else None

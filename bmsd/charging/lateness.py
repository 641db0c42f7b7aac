"""Finds the samples that follow a stall, and so say nothing about the present duty."""

import math

# A board that hears nothing for 1 s cuts the duty, and then waits for a 0. So a step this long,
# where samples usually come faster, is answered with a 0.
_STALL_S = 0.9
_FAST_STEP_S = 0.75
_STALL_RATIO = 1.8
# A sample that arrives this much later than usual has waited in a buffer.
_LATE_S = 0.5
_DRAINED_S = 0.15
# A share of the samples' time that is written off, so that jitter and drift never add up.
_DRIFT = 0.05
# A backlog drains at once. A delay that stays for this long is a clock that was set.
_LONGEST_DRAIN_S = 3.0


class Lateness:
    def __init__(self) -> None:
        self._time_s = self._arrival_s = math.nan
        self._usual_step_s = math.inf
        self._lag_s = self._backlog_s = 0.0
        self._late_since_s: float | None = None

    def is_late(self, time_s: float, arrival_s: float | None) -> bool:
        """Judge every sample, in order: its own time, and the host's when it is taken in."""
        step_s, self._time_s = time_s - self._time_s, time_s
        has_waited = arrival_s is not None and self._has_waited(step_s, arrival_s)
        return self._follows_silence(step_s) or has_waited

    def _follows_silence(self, step_s: float) -> bool:
        usual_s = self._usual_step_s
        if 0 < step_s < math.inf:
            # The longest of late, so that samples that always come in bursts make no stall.
            longest_s = step_s if usual_s == math.inf else max(step_s, 0.8 * usual_s)
            # One silence must not hide the next.
            self._usual_step_s = min(longest_s, max(2 * usual_s, 0.9 * _FAST_STEP_S))
        return step_s > (_STALL_S if usual_s < _FAST_STEP_S else _STALL_RATIO * usual_s)

    def _has_waited(self, step_s: float, arrival_s: float) -> bool:
        lag_s, self._arrival_s = arrival_s - self._arrival_s - step_s, arrival_s
        if math.isfinite(lag_s):
            # A slow clock lags on every step, and a stall on one.
            usual_s = max(min(lag_s, 2 * self._lag_s), 0.0)
            if self._late_since_s is None:
                usual_s += _DRIFT * min(max(step_s, 0.0), 1.0)
            self._lag_s, self._backlog_s = lag_s, max(self._backlog_s + lag_s - usual_s, 0.0)
        if self._late_since_s is None:
            if self._backlog_s > _LATE_S:
                self._late_since_s = arrival_s
        elif self._backlog_s < _DRAINED_S or arrival_s - self._late_since_s > _LONGEST_DRAIN_S:
            self._late_since_s, self._backlog_s = None, 0.0
        return self._late_since_s is not None

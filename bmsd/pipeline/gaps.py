"""The time between samples: whether it is usable, and whether it is a gap.

Everything that decides that nobody watched the battery is here. The filter is only told how long.
"""

import math
from collections import deque

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.interface import Array

SHORTEST_GAP_S = 90.0
LONGEST_STEP_S = 7200.0
REMEMBERED_STEPS = 8
LASTING_SAMPLES = 4
"""This many odd samples in a row are a real change, not a glitch."""
_GAP_RATIO = 5.0
# Longer pauses all mean the same: nothing is known any more.
_LONGEST_GAP_S = 1e9


class GapDetector:
    """A gap is a step over 90 s and over five times the recent steps, or any over two hours.

    Two long steps in a row set a new pace: cyclers log rests and constant voltage sparsely.
    """

    def __init__(self) -> None:
        self.recent_s: deque[float] = deque(maxlen=REMEMBERED_STEPS)
        self._last_gap_s = 0.0

    def is_gap(self, dt_s: float) -> bool:
        """Judge the next step. Call it with every step, in order."""
        recent_s = self.recent_s
        if dt_s > SHORTEST_GAP_S and (
            dt_s > LONGEST_STEP_S or (recent_s and dt_s > _GAP_RATIO * max(recent_s))
        ):
            if self._last_gap_s:
                recent_s.append(min(dt_s, self._last_gap_s))
            self._last_gap_s = dt_s
            return True
        recent_s.append(dt_s)
        self._last_gap_s = 0.0
        return False


class Timeline:
    def __init__(self) -> None:
        self._gaps = GapDetector()
        self._time_s: float | None = None
        self._late_time_s = -math.inf
        self._late_run = 0
        self._gap_pending = False

    def note_gap(self) -> None:
        """The source says so. It holds until a sample is accepted."""
        self._gap_pending = True

    def admits(self, time_s: float) -> bool:
        if self._time_s is None or time_s > self._time_s:
            return True
        # A clock that went back and runs on must not shut every later sample out.
        self._late_run = self._late_run + 1 if time_s > self._late_time_s else 1
        previous_s, self._late_time_s = self._late_time_s, time_s
        if self._late_run < LASTING_SAMPLES:
            return False
        self._time_s, self._gap_pending = previous_s, True
        return True

    def advance(self, time_s: float) -> tuple[float, bool]:
        """The step to a time that is admitted, and whether it is a gap."""
        dt_s = 0.0 if self._time_s is None else min(time_s - self._time_s, _LONGEST_GAP_S)
        is_gap = dt_s > 0 and (self._gaps.is_gap(dt_s) or self._gap_pending)
        self._time_s, self._gap_pending, self._late_run = time_s, False, 0
        return dt_s, is_gap

    def steps_to(self, times_s: Array) -> Array:
        return np.diff(times_s, prepend=self._time_s or 0.0)

    def advance_steadily(self, times_s: Array) -> None:
        """`advance` through times that are all `steady`."""
        self._gaps.recent_s.extend(self.steps_to(times_s)[-REMEMBERED_STEPS:].tolist())
        self._time_s = times_s.item(-1)


def steady(times_s: Array) -> NDArray[np.bool_]:
    """The rows that cannot be gaps, if the step to the row before was none."""
    dt_s = np.diff(times_s, prepend=math.nan)
    longest_s = np.fmax(_GAP_RATIO * np.append(math.nan, dt_s[:-1]), SHORTEST_GAP_S)
    return np.asarray((dt_s > 0) & (dt_s <= np.minimum(longest_s, LONGEST_STEP_S)))

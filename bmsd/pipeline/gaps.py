"""When a step between two samples is too long to say what current flowed."""

from collections import deque

SHORTEST_GAP_S = 90.0
LONGEST_STEP_S = 7200.0
REMEMBERED_STEPS = 8
_GAP_RATIO = 5.0


class GapDetector:
    """A gap is a step over 90 s and over five times the recent steps, or any over two hours.

    Two long steps in a row set a new pace: cyclers log rests and constant voltage sparsely.
    """

    def __init__(self) -> None:
        self._recent_s: deque[float] = deque(maxlen=REMEMBERED_STEPS)
        self._last_gap_s = 0.0

    def is_gap(self, dt_s: float) -> bool:
        """Judge the next step. Call it with every step, in order."""
        recent_s = self._recent_s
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

"""What the status page plots: a fixed number of points for each of a few spans."""

from collections import deque

from bmsd.publish.board import Board

COLUMNS = ("time_s", "soc", "soc_sigma", "voltage_v", "predicted_voltage_v", "current_a")
SPANS_S = {"10min": 600, "6h": 6 * 3600, "7d": 7 * 86400}
POINTS = 600

_Values = tuple[float, ...]


class _Span:
    """Means over equal steps. Rows are kept as JSON, so that serving them is only a join."""

    def __init__(self, span_s: float) -> None:
        self.rows: deque[str] = deque(maxlen=POINTS)
        self._step_s = span_s / POINTS
        self._ends_s = 0.0
        self._sums: list[float] = []
        self._count = 0

    def add(self, values: _Values) -> _Values | None:
        """The finished step's mean, where these values end one."""
        pairs = zip(self._sums, values, strict=False)
        self._sums = [total + value for total, value in pairs] or list(values)
        self._count += 1
        if values[0] < self._ends_s:
            return None
        self._ends_s = (values[0] // self._step_s + 1) * self._step_s
        mean = tuple(total / self._count for total in self._sums)
        self.rows.append("[{:.2f},{:.5f},{:.5f},{:.4f},{:.4f},{:.4f}]".format(*mean))
        self._sums, self._count = [], 0
        return mean

    def interrupt(self) -> None:
        self._sums, self._count = [], 0
        if self.rows and self.rows[-1] != "null":
            self.rows.append("null")


class History:
    def __init__(self, board: Board) -> None:
        self._board = board
        self._spans = {name: _Span(span_s) for name, span_s in SPANS_S.items()}
        self._sample_time_s: float | None = None
        # The samples' own clock, from 0 and never going back, so that a fast replay plots right.
        self._now_s = 0.0
        board.listeners.append(self._take_note)

    def to_json(self, span: str) -> str:
        """A row of null marks a time without samples."""
        names = ",".join(f'"{name}"' for name in COLUMNS)
        rows = ",".join(self._spans[span].rows)
        return f'{{"now_s":{self._now_s:.2f},"columns":[{names}],"rows":[{rows}]}}'

    def _take_note(self, _urgent: bool) -> None:
        if self._board.latest is None or not self._board.online:
            for span in self._spans.values():
                span.interrupt()
            return
        _, sample, belief, _ = self._board.latest
        if sample.time_s == self._sample_time_s:
            return
        if self._sample_time_s is not None:
            self._now_s += max(sample.time_s - self._sample_time_s, 0.0)
        self._sample_time_s = sample.time_s
        estimate = belief.estimate
        values: _Values | None = (
            self._now_s,
            estimate.soc,
            estimate.soc_sigma,
            sample.voltage_v,
            estimate.predicted_voltage_v,
            sample.current_a,
        )
        # Each span feeds the next, so most samples touch only the first.
        for span in self._spans.values():
            values = span.add(values) if values else None

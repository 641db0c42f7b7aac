"""Make a log's time strictly increasing without losing a row or charge, and mark its gaps."""

from collections.abc import Iterator

import numpy as np

from bmsd.logs.blocks import Block, concatenate, gather, size, take
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes
from bmsd.pipeline.gaps import REMEMBERED_STEPS, SHORTEST_GAP_S, GapDetector

MAX_SORTED_ROWS = 2_000_000
_MAX_UNSETTLED_ROWS = 200_000
_CLOCK_FACES_S = (86400.0, 43200.0, 3600.0)


def is_unsorted(head: Block) -> bool:
    """Newest first, or in no order at all, as opposed to a clock that restarts now and then."""
    steps = np.diff(head["time"])
    back, forward = np.sum(steps < 0), np.sum(steps > 0)
    if head["join"].any():
        return False
    return bool(back > forward or (back >= 4 and back > forward / 3 and "step" not in head))


def sort_by_time(blocks: Iterator[Block], notes: Notes) -> Block:
    whole = gather(blocks, MAX_SORTED_ROWS, notes, "a log out of order", "sort it by time")
    done = whole["done"]
    if whole["time"][0] > whole["time"][-1]:
        whole = take(whole, slice(None, None, -1))
    notes.say("the rows were not in order of time, and were sorted")
    return take(whole, np.argsort(whole["time"], kind="stable")) | {"done": done}


class Timeline:
    def __init__(self, head: Block, notes: Notes, *, step_clock: bool, wraps: bool) -> None:
        """A `step_clock` restarts with each step; one that `wraps` may be a time of day."""
        self._notes, self._step_clock, self._wraps = notes, step_clock, wraps
        self._offset_s = 0.0
        self._last_s: float | None = None
        self._gaps = GapDetector()
        steps_s = np.diff(head["time"])
        forward_s = steps_s[steps_s > 0]
        self._usual_step_s = float(np.median(forward_s)) if len(forward_s) else 1.0
        self._longest_step_s = max(SHORTEST_GAP_S, 5 * self._usual_step_s)
        repeated = np.sum(steps_s == 0) / max(len(steps_s), 1)
        if repeated > 0.75 and (self._usual_step_s > 60.5 or (repeated == 1 and size(head) > 100)):
            raise notes.error(
                "the time hardly ever changes between rows; choose a finer one with --time-column"
            )
        ticks_s = (60.0, 1.0, 0.1, 0.01) if repeated > 0.4 else (1.0, 0.1, 0.01)
        self._tick_s = next((tick for tick in ticks_s if _all_multiples(forward_s, tick)), 0.001)

    def straighten(self, blocks: Iterator[Block]) -> Iterator[Block]:
        """Blocks are cut anew where the clock runs well, so that each can be mended alone."""
        held: list[Block] = []
        for block in blocks:
            block = concatenate([*held, block])
            steps_s = np.diff(block["time"])
            sound = (steps_s >= 0) & ~block["join"][1:]
            cuts = np.flatnonzero((steps_s[1:-1] > 0) & sound[:-2] & sound[1:-1] & sound[2:]) + 2
            cut = int(cuts[-1]) if len(cuts) else 0
            if cut:
                yield self._mend(take(block, slice(cut)), next_step_s=float(steps_s[cut - 1]))
            held = [take(block, slice(cut, None))]
            if size(held[0]) > _MAX_UNSETTLED_ROWS:
                raise self._notes.error("the time stops advancing", int(held[0]["line"][0]))
        yield self._mend(held[0], next_step_s=self._tick_s)

    def _mend(self, block: Block, next_step_s: float) -> Block:
        # Cyclers carry one test on over several sheets.
        raw_steps_s = np.diff(block["time"], prepend=np.inf)
        carries_on = (raw_steps_s >= 0) & (raw_steps_s <= self._longest_step_s) & ~block["gap"]
        join = block["join"] & ~carries_on
        block = block | {"time": block["time"].copy(), "join": join, "gap": block["gap"] | join}
        time_s = self._run_forward(block)
        if np.any(np.diff(time_s) <= 0):
            time_s = self._spread_repeats(np.maximum.accumulate(time_s), next_step_s, block)
        first_s = time_s[0] if self._last_s is None else self._last_s
        steps_s = np.diff(time_s, prepend=first_s)
        if np.any(steps_s[self._last_s is None :] <= 0):
            _part_equal_floats(time_s, self._last_s)
        self._mark_gaps(block, steps_s)
        self._last_s = float(time_s[-1])
        return block | {"time": time_s}

    def _run_forward(self, block: Block) -> Floats:
        raw_s, join = block["time"], block["join"]
        shifts_s = np.zeros(len(raw_s))
        for index in (np.flatnonzero(np.diff(raw_s) < 0) + 1).tolist():
            if raw_s[index] < raw_s[index - 1]:
                step_s = self._usual_step_s if join[index] else self._step_across(block, index)
                if step_s is not None:
                    shifts_s[index] = raw_s[index - 1] + step_s - raw_s[index]
        offsets_s = self._offset_s + np.cumsum(shifts_s)
        self._offset_s = float(offsets_s[-1])
        return raw_s + offsets_s

    def _step_across(self, block: Block, index: int) -> float | None:
        """The true step where the clock went back, or None once a wrong stamp is mended."""
        raw_s, line = block["time"], [int(block["line"][index])]
        before_s, now_s = float(raw_s[index - 1]), float(raw_s[index])
        earlier_s = raw_s[index - 2] if index >= 2 else np.inf
        resumes = index + 1 < len(raw_s) and raw_s[index + 1] >= before_s
        if not self._step_clock and (resumes or now_s > earlier_s):
            if resumes and now_s > earlier_s:
                for role in block.keys() - {"done", "gap", "join"}:
                    block[role][[index - 1, index]] = block[role][[index, index - 1]]
                self._notes.count("rows out of order, put in place", line)
                return None
            if resumes:
                raw_s[index] = before_s
            else:
                raw_s[index - 1], line = (earlier_s + now_s) / 2, [int(block["line"][index - 1])]
            self._notes.count("wrong time stamps, replaced from their neighbours", line)
            return None
        new_step = "step" in block and abs(block["step"][index] - block["step"][index - 1]) > 0
        longest_s = self._longest_step_s
        if self._step_clock or (new_step and 0 <= now_s <= longest_s):
            self._notes.count("restarts of the step clock, joined with no pause", line)
            return max(now_s, 0.0)
        for face_s in _CLOCK_FACES_S if self._wraps else ():
            if 0 <= now_s + face_s - before_s <= longest_s and before_s - now_s > face_s / 2:
                self._notes.count("turns of the clock, such as midnight or winter time", line)
                return now_s + face_s - before_s
        self._notes.count("steps back in time, each taken as a gap", line)
        block["gap"][index] = True
        return self._usual_step_s

    def _spread_repeats(self, time_s: Floats, next_step_s: float, block: Block) -> Floats:
        """Rows that share a stamp divide the tick of the clock between them."""
        stamps_s, first, counts = np.unique(time_s, return_index=True, return_counts=True)
        room_s = np.diff(stamps_s, append=stamps_s[-1] + next_step_s)
        # A clock that jitters around its tick repeats one stamp and skips the next.
        span_s = np.where(room_s < 2.5 * self._tick_s, room_s, self._tick_s)
        place = np.arange(len(time_s)) - np.repeat(first, counts)
        self._notes.count("repeated time stamps, spread out", block["line"][place > 0].tolist())
        return time_s + place * np.repeat(span_s / counts, counts)

    def _mark_gaps(self, block: Block, steps_s: Floats) -> None:
        # Where no step is long enough, the detector needs only the newest ones.
        first = 0 if steps_s.max() > SHORTEST_GAP_S else max(len(steps_s) - REMEMBERED_STEPS, 0)
        first = max(first, self._last_s is None)
        long = np.array(list(map(self._gaps.is_gap, steps_s[first:].tolist())), dtype=bool)
        block["gap"][first:] |= long
        self._notes.count(
            "gaps, across which no charge is counted", block["line"][first:][long].tolist()
        )


def _all_multiples(steps_s: Floats, tick_s: float) -> bool:
    ticks = steps_s / tick_s
    return bool(np.all((np.abs(ticks - ticks.round()) < 1e-4) & (ticks > 0.5)))


def _part_equal_floats(time_s: Floats, last_s: float | None) -> None:
    """Large times leave no room between close stamps; take the next number there is."""
    previous_s = -np.inf if last_s is None else last_s
    for index in range(len(time_s)):
        previous_s = time_s[index] = max(time_s[index], np.nextafter(previous_s, np.inf))

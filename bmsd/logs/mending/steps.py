"""A cycler's row says nothing of the time before its own step began."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from bmsd.logs.blocks import Block, concatenate, size, take
from bmsd.logs.mending.series import FILL_STEP_S, LONGEST_HOLD_S
from bmsd.logs.notes import Notes

_CLOCK_SLACK_S = 2.0
"""Two clocks of one log may differ by their rounding."""
_AT_LIMIT = 0.003
"""Of the voltage."""
_FILLED_AT_ONCE = 64


def with_unlogged_steps(head: Block, blocks: Iterator[Block], notes: Notes) -> Iterator[Block]:
    """Where a log is thinned, carry each step's current on until the next step begins."""
    if "step_time" not in head:
        yield from blocks
        return
    limits_v = float(head["voltage"].min()), float(head["voltage"].max())
    # Each part is judged with the two rows before it.
    before = take(head, np.array([0, 0]))
    for block in blocks:
        both = concatenate([before, block])
        before = take(both, slice(-2, None))
        late = np.flatnonzero(_begins_late(both))
        cuts = [2, *late[_FILLED_AT_ONCE::_FILLED_AT_ONCE].tolist(), size(both)]
        for first, end in pairwise(cuts):
            yield _filled(take(both, slice(first - 2, end)), limits_v, notes)


def _begins_late(block: Block) -> NDArray[np.bool_]:
    """Rows whose step began well after the row before."""
    dt_s, age_s = np.diff(block["time"]), block["step_time"][1:]
    if "step" in block:
        is_new = np.abs(np.diff(block["step"])) > 0
    else:
        is_new = (age_s > 0) & (age_s < block["step_time"][:-1] + 1)
    late = is_new & (age_s >= 0) & (2 * age_s < dt_s) & (dt_s - age_s > _CLOCK_SLACK_S)
    return np.append(False, late & ~(block["gap"] | block["join"])[1:])


def _filled(block: Block, limits_v: tuple[float, float], notes: Notes) -> Block:
    """The rows from the third on, with further ones for the time that no row covers."""
    time_s, current_a, voltage_v = block["time"], block["current"], block["voltage"]
    late = np.flatnonzero(_begins_late(block)[2:]) + 2
    if not len(late):
        return take(block, slice(2, None))
    last, last_dt_s = late - 1, time_s[late - 1] - time_s[late - 2]
    unlogged_s = time_s[late] - np.maximum(block["step_time"][late], 1e-3) - time_s[last]
    # A step that is logged only at its start ran on, unless it began at a voltage limit, where
    # the current tapers. A step that has more rows ended about when the next was due.
    at_limit = (current_a[last] > 0) & (voltage_v[last] > limits_v[1] * (1 - _AT_LIMIT))
    at_limit |= (current_a[last] < 0) & (voltage_v[last] < limits_v[0] * (1 + _AT_LIMIT))
    is_only_row = (last_dt_s == 0) | (2 * block["step_time"][last] < last_dt_s)
    longest_s = np.where(is_only_row, LONGEST_HOLD_S * ~at_limit, 1.5 * last_dt_s)
    ran_on = unlogged_s <= np.clip(longest_s, FILL_STEP_S, LONGEST_HOLD_S)
    lines = block["line"][late]
    notes.count("unlogged ends of steps, given the step's last current", lines[ran_on].tolist())
    notes.count("unlogged ends of steps, taken as gaps", lines[~ran_on].tolist())
    block["gap"][late[~ran_on]] = True

    added, span_s = np.zeros(size(block), dtype=np.int64), np.zeros(size(block))
    added[last], span_s[last] = np.ceil(unlogged_s / FILL_STEP_S) * ran_on, unlogged_s
    source = np.repeat(np.arange(size(block)), added + 1)
    piece = np.arange(len(source)) - np.searchsorted(source, source)
    share = piece / np.maximum(added[source], 1)
    filled = take(block, source)
    filled["time"] = filled["time"] + share * span_s[source]
    # The next row's voltage is all that is known of where a current led; a rest stays put.
    change_v = np.append(np.diff(voltage_v), 0.0)
    change_v *= current_a != 0
    filled["voltage"] = filled["voltage"] + share * change_v[source]
    for mark in ("gap", "join"):
        filled[mark] = filled[mark] & (piece == 0)
    return take(filled, slice(2, None))

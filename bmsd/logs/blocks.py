"""Rows travel through a reader as blocks: arrays of equal length, by role."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmsd.logs.columns.layout import MATRIX_ROLES, Layout
from bmsd.logs.notes import Notes

Block = dict[str, NDArray[Any]]
"""Besides the layout's roles: `line`, `done` (the share of the file read), `gap`, and `join`
(the first row of a further sheet or struct). Roles with several columns are two-dimensional."""


@dataclass(frozen=True)
class RawLog:
    """A file's numbers in its own units, with NaN for what is not a number."""

    layout: Layout
    blocks: Iterator[Block]
    start: Callable[[], datetime | None]
    """As far as the rows read so far tell: the date at 0 of a text time, else of the first row."""
    time_in_seconds: bool = False
    """The time was text, such as a date, and is already converted."""


def build_block(
    layout: Layout,
    column: Callable[[str, int], NDArray[Any]],
    lines: Sequence[int] | NDArray[Any],
    done: tuple[float, float] = (0.0, 1.0),
) -> Block:
    """`column(role, index)` gives one column; `done` is the progress before and after."""
    count = len(lines)
    if isinstance(lines, range):
        lines = np.arange(lines.start, lines.stop)
    block: Block = {
        "line": np.asarray(lines, dtype=np.int64),
        "done": np.linspace(*done, count, dtype=np.float32),
        "join": np.zeros(count, dtype=bool),
    }
    for role, indices in layout.columns.items():
        values = [column(role, index) for index in indices]
        block[role] = np.column_stack(values) if role in MATRIX_ROLES else values[0]
    block["gap"] = block["gap"] == 1 if "gap" in block else np.zeros(count, dtype=bool)
    return block


def size(block: Block) -> int:
    return len(block["line"])


def take(block: Block, rows: slice | NDArray[Any]) -> Block:
    return {role: values[rows] for role, values in block.items()}


def concatenate(blocks: Sequence[Block]) -> Block:
    if len(blocks) == 1:
        return blocks[0]
    return {role: np.concatenate([block[role] for block in blocks]) for role in blocks[0]}


def look_ahead(blocks: Iterator[Block], max_bytes: float) -> tuple[Block, Iterator[Block]]:
    """The first rows as one block, and all the rows again. There must be a block."""
    first, held_bytes = [], 0
    for block in blocks:
        first.append(block)
        held_bytes += sum(values.nbytes for values in block.values())
        if held_bytes >= max_bytes:
            break
    head = concatenate(first)
    return head, _after([head], blocks)


def _after(first: list[Block], rest: Iterator[Block]) -> Iterator[Block]:
    """Unlike `chain`, it lets go of the first block once that is read."""
    yield first.pop()
    yield from rest


def gather(blocks: Iterator[Block], max_rows: int, notes: Notes, kind: str, remedy: str) -> Block:
    """Every row as one block. There must be a block."""
    gathered, rows = [], 0
    for block in blocks:
        gathered.append(block)
        rows += size(block)
        if rows > max_rows:
            raise notes.error(f"over {max_rows:,} rows, the limit for {kind}; {remedy}")
    return concatenate(gathered)

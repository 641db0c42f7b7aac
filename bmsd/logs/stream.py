"""One log as a stream of clean blocks: the stages of reading, in order."""

from collections.abc import Iterator
from contextlib import ExitStack
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bmsd.logs.blocks import Block, look_ahead, size, take
from bmsd.logs.columns.headings import STEP_CLOCK_RANK
from bmsd.logs.columns.table import MAX_ROWS_WITHOUT_DATA
from bmsd.logs.columns.units import Units
from bmsd.logs.formats.detect import open_raw
from bmsd.logs.formats.recording import FORMAT_VERSION
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes
from bmsd.logs.options import LogOptions
from bmsd.logs.sign import orient
from bmsd.logs.timeline import Timeline, is_unsorted, sort_by_time

_LOOK_AHEAD_BYTES = 2_000_000
_WHOLE_LOOK_AHEAD_BYTES = 100_000_000
_LARGEST_NUMBER = 1e20
# An unplugged sensor reads -127, -273 or the like.
_POSSIBLE_TEMPERATURE_C = (-100.0, 200.0)


class Stream:
    """Opening reads ahead to settle the units and the sign; `blocks` reads the rest."""

    def __init__(self, path: Path, options: LogOptions, whole: bool) -> None:
        """For a caller that keeps the `whole` log, it looks further ahead and mends recordings."""
        self.notes = Notes(str(path))
        self._options, self._whole = options, whole
        self._look_ahead_bytes = _WHOLE_LOOK_AHEAD_BYTES if whole else _LOOK_AHEAD_BYTES
        with ExitStack() as files:
            self._raw = open_raw(path, options, self.notes, files)
            self.layout = self._raw.layout
            self._first_s = 0.0
            self._stages = self._assemble()
            self._files = files.pop_all()

    def __del__(self) -> None:
        # A stream that is opened only to check the file is never read to its end.
        if hasattr(self, "_files"):
            self._files.close()

    def blocks(self) -> Iterator[Block]:
        with self._files:
            yield from self._stages

    def date_at(self, elapsed_s: float) -> datetime | None:
        """The date at a time after the first sample, where the rows read so far tell."""
        origin = self._units.start or self._raw.start()
        try:
            return origin and origin + timedelta(seconds=self._first_s + elapsed_s)
        except OverflowError:
            return None

    def _assemble(self) -> Iterator[Block]:
        raw, layout, notes = self._raw, self.layout, self.notes
        head, blocks = look_ahead(_readable(raw.blocks, notes), self._look_ahead_bytes)
        if not (layout.is_recording or (layout.fixes_sign and len(layout.headings) <= 4)):
            notes.say(layout.describe())
        step_clock = layout.heading("time").rank == STEP_CLOCK_RANK
        if not (layout.is_recording or step_clock) and is_unsorted(head):
            head = sort_by_time(blocks, notes)
            blocks = iter([head])
        self._units = Units(raw, head, self._options, notes)
        head, blocks = look_ahead(self._units.convert(blocks), 0)
        if layout.is_recording and not self._whole:
            return _recorded(blocks, self._options.positive_current == "discharge")
        if raw.time_in_seconds:
            self._first_s = float(head["time"][0])
        blocks = _with_cells(head, blocks, notes)
        blocks = _with_direction(head, blocks, self._options, notes)
        blocks = _with_temperature(head, blocks, notes)
        timeline = Timeline(head, notes, step_clock=step_clock, wraps=raw.time_in_seconds)
        blocks = timeline.straighten(blocks)
        head, blocks = look_ahead(blocks, self._look_ahead_bytes / 2)
        return orient(head, blocks, self._options.positive_current, layout.fixes_sign, notes)


def _readable(blocks: Iterator[Block], notes: Notes) -> Iterator[Block]:
    """Without the rows that lack a time, current or voltage. Yields a row or raises."""
    read, skipped_on_end = 0, 0
    pending = {"gap": False, "join": False}
    for block in blocks:
        for role, values in block.items():
            if values.dtype == np.float64 and not np.all(np.abs(values) < _LARGEST_NUMBER):
                block[role] = np.where(np.abs(values) < _LARGEST_NUMBER, values, np.nan)
        if "version" in block and np.any(block["version"] > FORMAT_VERSION):
            raise notes.error(
                f"a recording in format {np.nanmax(block['version']):g}, newer than format "
                f"{FORMAT_VERSION}, which this bmsd reads; upgrade bmsd"
            )
        voltage = block["voltage"] if "voltage" in block else block["cell"].sum(axis=1)
        good = np.isfinite(block["time"] + block["current"] + voltage)
        good &= np.isfinite(block.get("outflow", 0) + block.get("version", 0))
        if not good.all() or any(pending.values()):
            notes.count(
                "rows skipped for a missing or unreadable time, current or voltage",
                block["line"][~good].tolist(),
            )
            for mark in pending:
                # A skipped row hands its mark on to the next good one.
                marks = np.cumsum(block[mark]) + pending[mark]
                kept = np.append(0, marks[good])
                pending[mark] = bool(marks[-1] > kept[-1])
                block[mark][good] = np.diff(kept) > 0
            block = take(block, good)
        skipped_on_end = 0 if size(block) else skipped_on_end + len(good)
        if skipped_on_end > MAX_ROWS_WITHOUT_DATA:
            raise notes.error(f"over {MAX_ROWS_WITHOUT_DATA:,} rows on end without data")
        if size(block):
            read += size(block)
            yield block
    if not read:
        raise notes.error(
            f"no row can be read ({'; '.join(notes.texts())}); check --time-column, "
            "--current-column, --voltage-column and --decimal"
        )


def _recorded(blocks: Iterator[Block], flip: bool) -> Iterator[Block]:
    """A recording is what the daemon saw, faults and all: nothing in it is mended."""
    for block in blocks:
        if "temperature" in block:
            block["temperature"] = block["temperature"][:, 0]
        block["time"] = block.get("clock", block["time"])
        if flip:
            block["current"] = 0.0 - block["current"]
        yield block


def _with_cells(head: Block, blocks: Iterator[Block], notes: Notes) -> Iterator[Block]:
    """Keep the cell voltages if they add up to the pack's; sum them if it has no column."""
    if "cell" not in head:
        return blocks
    # A BMS logs every input it has, also those with no cell on them.
    present = np.any(head["cell"] > 0, axis=0)
    total_v = head["cell"][:, present].sum(axis=1)
    if "voltage" not in head:
        notes.say("the pack voltage is the sum of the cell voltages")
        return (
            block | {"voltage": block["cell"].sum(axis=1), "cell": block["cell"][:, present]}
            for block in blocks
        )
    if present.any() and np.any(np.abs(total_v - head["voltage"]) <= 0.03 * total_v):
        return (_whole_cells(block, present, notes) for block in blocks)
    notes.say("the cell voltages do not add up to the pack's, and are not used")
    return ({role: block[role] for role in block if role != "cell"} for block in blocks)


def _whole_cells(block: Block, present: NDArray[np.bool_], notes: Notes) -> Block:
    cells_v = block["cell"][:, present]
    partial = np.isnan(cells_v).any(axis=1)
    cells_v[partial] = np.nan
    notes.count("rows without all their cell voltages", block["line"][partial].tolist())
    return block | {"cell": cells_v}


def _with_direction(
    head: Block, blocks: Iterator[Block], options: LogOptions, notes: Notes
) -> Iterator[Block]:
    """Some cyclers log the current's size, and its direction in a column of its own."""
    unsigned = "mode" in head and not options.positive_current and np.all(head["current"] >= 0)
    for block in blocks:
        if unsigned and np.any(discharging := (block["mode"] == 1) & (block["current"] > 0)):
            block["current"] = np.where(discharging, -block["current"], block["current"])
            notes.say("the current has no sign: its direction is read from the step's state")
        yield block


def _possible(temperature_c: Floats) -> Floats:
    coldest_c, hottest_c = _POSSIBLE_TEMPERATURE_C
    return np.where(
        (coldest_c < temperature_c) & (temperature_c < hottest_c), temperature_c, np.nan
    )


def _with_temperature(head: Block, blocks: Iterator[Block], notes: Notes) -> Iterator[Block]:
    """Hold each sensor's last reading where it has none, and take the mean of the sensors."""
    if "temperature" not in head:
        yield from blocks
        return
    known = np.isfinite(_possible(head["temperature"]))
    present = np.asarray(known.any(axis=0))
    if not present.all():
        notes.say("a temperature column with no possible value at the start is not used")
    if not present.any():
        yield from (
            {role: block[role] for role in block if role != "temperature"} for block in blocks
        )
        return
    last_c = head["temperature"][known.argmax(axis=0), np.arange(len(present))][present]
    for block in blocks:
        sensors_c = _possible(block["temperature"][:, present])
        if np.any(missing := np.isnan(sensors_c)):
            lines = block["line"][missing.any(axis=1)].tolist()
            notes.count("rows without a possible temperature, given the last one", lines)
            rows = np.where(missing, 0, np.arange(1, len(missing) + 1)[:, None])
            source = np.maximum.accumulate(rows, axis=0)
            sensors_c = np.take_along_axis(np.vstack([last_c, sensors_c]), source, axis=0)
        last_c = sensors_c[-1].copy()
        several = {"sensor": sensors_c} if len(last_c) > 1 else {}
        yield block | several | {"temperature": sensors_c.mean(axis=1)}

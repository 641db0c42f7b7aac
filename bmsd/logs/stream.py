"""One log as a stream of clean blocks: the stages of reading, in order."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.logs.blocks import Block, RawLog, look_ahead, size, take
from bmsd.logs.columns.headings import STEP_CLOCK_RANK
from bmsd.logs.columns.table import MAX_ROWS_WITHOUT_DATA
from bmsd.logs.columns.units import Units
from bmsd.logs.formats.detect import open_raw
from bmsd.logs.formats.recording import FORMAT_VERSION
from bmsd.logs.mending import readings
from bmsd.logs.mending.series import has_own_stamps, join_columns
from bmsd.logs.mending.steps import with_unlogged_steps
from bmsd.logs.mending.timeline import Timeline, is_unsorted, sort_by_time
from bmsd.logs.notes import Notes
from bmsd.logs.options import LogOptions
from bmsd.logs.scale import check_scale
from bmsd.logs.sign import orient

_LOOK_AHEAD_BYTES = 2_000_000
_WHOLE_LOOK_AHEAD_BYTES = 100_000_000
_LARGEST_NUMBER = 1e20


class Stream:
    """Opening reads ahead to settle the units and the sign; `blocks` reads the rest."""

    def __init__(
        self, path: Path, options: LogOptions, whole: bool, battery: Battery | None
    ) -> None:
        """For a caller that keeps the `whole` log, it looks further ahead and mends recordings."""
        self.notes = Notes(str(path))
        self._options, self._whole, self._battery = options, whole, battery
        self._look_ahead_bytes = _WHOLE_LOOK_AHEAD_BYTES if whole else _LOOK_AHEAD_BYTES
        with ExitStack() as files:
            self._raw = open_raw(path, options, self.notes, files)
            self._raw = _with_whole_rows(self._raw, options, self.notes)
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
        origin = self._units.time.start or self._raw.start()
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
        if "bms_soc" in head and not layout.is_recording:
            is_named = self._options.bms_soc_column is not None
            blocks = readings.with_bms_soc(head, blocks, layout.heading("bms_soc"), is_named, notes)
        blocks = readings.with_cells(head, blocks, notes)
        blocks = readings.with_direction(head, blocks, self._options, notes)
        blocks = readings.with_temperature(head, blocks, notes)
        wraps = raw.time_in_seconds or self._units.time.is_packed
        timeline = Timeline(head, notes, step_clock=step_clock, wraps=wraps)
        blocks = with_unlogged_steps(*look_ahead(blocks, 0), notes)
        blocks = timeline.straighten(blocks)
        if self._battery and self._units.doubtful:
            blocks = check_scale(blocks, self._battery, self._units.doubtful, notes)
        head, blocks = look_ahead(blocks, self._look_ahead_bytes / 2)
        return orient(head, blocks, self._options.positive_current, layout.fixes_sign, notes)


def _with_whole_rows(raw: RawLog, options: LogOptions, notes: Notes) -> RawLog:
    """Bring the voltage onto the current's rows, where a table has them apart."""
    if raw.layout.is_recording:
        return raw
    head, blocks = look_ahead(raw.blocks, _LOOK_AHEAD_BYTES / 4)
    if has_own_stamps(head):
        return join_columns(replace(raw, blocks=blocks), options, notes)
    return replace(raw, blocks=readings.with_slower_voltage(head, blocks, notes))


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
        if "bms_state" in block:
            block["bms_view"] = readings.recorded_views(block)
        if flip:
            block["current"] = 0.0 - block["current"]
        yield block

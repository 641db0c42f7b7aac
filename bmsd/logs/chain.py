"""Several logs, or the files of one recording, as one stream."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.errors import UserError
from bmsd.logs.blocks import Block
from bmsd.logs.formats.recording import file_number, recorded_files
from bmsd.logs.log import Floats
from bmsd.logs.options import LogOptions
from bmsd.logs.stream import Stream
from bmsd.pipeline.gaps import REMEMBERED_STEPS, GapDetector


class _End(NamedTuple):
    """How a file ended, to tell whether the next one carries on from it."""

    recent_s: Floats
    """Its last times, on its own clock."""
    offset_s: float
    date: datetime | None
    record: float | None


class Chain:
    def __init__(
        self,
        paths: Iterable[Path | str],
        options: LogOptions,
        battery: Battery | None,
        *,
        whole: bool,
    ) -> None:
        """`whole` is for a caller that keeps every row."""
        self._paths = _files(map(Path, paths))
        self._options, self._whole, self._battery = options, whole, battery
        self.first = self._stream = Stream(self._paths[0], options, whole, battery)
        self._earlier_notes: list[str] = []

    def notes(self) -> list[str]:
        notes = self._stream.notes
        prefix = f"{Path(notes.file).name}: " if len(self._paths) > 1 else ""
        return self._earlier_notes + [prefix + text for text in notes.texts()]

    def blocks(self) -> Iterator[Block]:
        end: _End | None = None
        for number, path in enumerate(self._paths):
            if number:
                # A running recorder may have compressed the file since it was listed.
                following = Stream(
                    path if path.exists() else _packed(path),
                    self._options,
                    self._whole,
                    self._battery,
                )
                self._earlier_notes, self._stream = self.notes(), following
            recent_s, first_s, offset_s, record = np.empty(0), 0.0, 0.0, None
            for block in self._stream.blocks():
                time_s = block["time"]
                if not len(recent_s):
                    first_s, offset_s = float(time_s[0]), self._join(end, block) if end else 0.0
                recent_s = np.append(recent_s, time_s[-REMEMBERED_STEPS:])[-REMEMBERED_STEPS:]
                if self._stream.layout.is_recording and "record" in block:
                    record = float(block["record"][-1])
                done = (number + block["done"]) / len(self._paths)
                yield block | {"time": time_s + offset_s, "done": done}
            last_date = self._stream.date_at(float(recent_s[-1]) - first_s)
            end = _End(recent_s, offset_s, last_date, record)

    def _join(self, end: _End, block: Block) -> float:
        """The offset of a further file's clock. Marks a gap unless the file carries on."""
        clock_step_s = pause_s = float(block["time"][0] - end.recent_s[-1])
        steps_s = np.diff(end.recent_s).tolist()
        start = self._stream.date_at(0.0)
        date_step_s = (start - end.date).total_seconds() if start and end.date else None
        if end.record is not None and "record" in block:
            carries_on = block["record"][0] == end.record + 1
            if not carries_on and date_step_s is not None:
                pause_s = date_step_s
        else:
            if date_step_s is not None:
                # With whole-second stamps, a file can begin within the last one's final second.
                pause_s = 0.001 if -1 < date_step_s <= 0 else date_step_s
            detector = GapDetector()
            gaps = [detector.is_gap(step_s) for step_s in (*steps_s, pause_s)]
            carries_on = pause_s > 0 and not gaps[-1]
        if not carries_on:
            block["gap"][0] = block["join"][0] = True
            self._stream.notes.say("does not carry on from the file before it: joined with a gap")
        if pause_s <= 0 and (self._whole or not carries_on):
            pause_s = max([*steps_s[-1:], 1.0])
        return end.offset_s + (pause_s - clock_step_s)


def _packed(path: Path) -> Path:
    return path.with_name(f"{path.name}.gz")


def _files(paths: Iterable[Path]) -> list[Path]:
    files: list[Path] = []
    for path in paths:
        try:
            path.stat()
            found = recorded_files(path) if path.is_dir() else [path]
        except OSError as error:
            raise UserError(f"{path}: cannot read the log: {error.strerror}") from None
        if not found:
            raise UserError(f"{path}: is a folder with no recordings; name the log's file")
        files += found
    # A recorder that was killed can leave a file twice, or one without a whole row.
    listed = set(files)
    kept = [
        path
        for path in files
        if file_number(path) is None or (_packed(path) not in listed and _has_row(path))
    ]
    if not files:
        raise UserError("no log given")
    return kept or files


def _has_row(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix == ".gz" or file.read(1 << 16).count(b"\n") > 1
    except OSError:
        # Left for the reading to report.
        return True

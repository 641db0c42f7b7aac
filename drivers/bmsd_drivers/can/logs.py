"""Frames from recorded CAN traffic."""

import io
import math
import re
from collections import Counter
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import BinaryIO

import can

from bmsd.base.text import marked_encoding
from bmsd.errors import UserError
from bmsd.sample import Sample
from bmsd_drivers.can.signals import CanDecoder
from bmsd_drivers.captures import SAVVYCAN_HEADER, peek_text
from bmsd_drivers.clocks import need_period

_NO_STAMP = math.nan
_MAX_LINE_CHARACTERS = 1000
# A longer step back is a clock that was set.
_LONGEST_DISORDER_S = 0.5
_FEW_FRAMES = 20
_LAST_STANDARD_ID = 0x7FF
_TEXT_READERS = {".asc": can.ASCReader, ".csv": can.CSVReader, ".trc": can.TRCReader}
_STAMP = r"(?:\((?P<stamp>[\d.]+|[\d-]{10} [\d:.]{8,})\)\s+)?"
_ID = r"(?P<id>[0-9A-F]{3}|[0-9A-F]{8})"
_BYTES = r"(?P<data>(?: +[0-9A-F]{2}\b)*)"
_TEXT_FORMS = [
    re.compile(form, re.IGNORECASE | re.ASCII)
    for form in (
        # candump, candump -L, and the CRTD of the Open Vehicle Monitoring System.
        rf"{_STAMP}\S+\s+(?:[RT]X \S \S\s+)?{_ID}\s+\[(?P<length>\d\d?)\]{_BYTES}(?:\s+'.*')?",
        rf"{_STAMP}\S+\s+{_ID}#(?:#[0-9A-F])?(?P<data>(?:[0-9A-F]{{2}})*)(?: [RT])?",
        rf"(?P<stamp>[\d.]+) \d?[RT](?P<bits>11|29) (?P<id>[0-9A-F]{{1,8}}){_BYTES}",
    )
]


class _LogClock:
    def __init__(self) -> None:
        self._latest_s = _NO_STAMP
        self._frames = self._late_frames = 0

    def step_s(self, stamp_s: float) -> float:
        """Never negative, and frames that were logged out of order add no time."""
        step_s = stamp_s - self._latest_s
        self._frames += 1
        self._late_frames += step_s < 0
        if self._late_frames > max(_FEW_FRAMES, 0.75 * self._frames):
            raise UserError(
                "the time stamps do not advance, as with candump -td; record with candump -L"
            )
        if not -_LONGEST_DISORDER_S < step_s < 0:
            self._latest_s = stamp_s
        return step_s if step_s > 0 else 0.0


def decode_log(
    path: Path, stream: BinaryIO, decoder: CanDecoder, period_s: float | None
) -> Iterator[Sample]:
    """`stream` is the file's content, already unpacked."""
    time_s, clock = 0.0, _LogClock()
    for frame in _frames(path, stream, decoder.counters):
        decoder.counters["frames"] += 1
        frame_key = frame.arbitration_id, frame.is_extended_id
        if frame_key not in decoder.frames:
            continue
        if math.isfinite(frame.timestamp):
            time_s += clock.step_s(frame.timestamp)
        elif frame_key == decoder.current_frame:
            time_s += need_period(period_s or decoder.cycle_s)
        yield from decoder.feed(frame, time_s)


def _frames(path: Path, stream: BinaryIO, counters: Counter[str]) -> Iterator[can.Message]:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    head = peek_text(stream)
    try:
        if SAVVYCAN_HEADER.search(head):
            yield from _savvycan_frames(_text(stream), counters)
        elif suffix == ".csv" and not head.startswith("timestamp,arbitration_id"):
            yield from _text_frames(_text(stream), counters)
        elif suffix in _TEXT_READERS:
            yield from _TEXT_READERS[suffix](_text(stream))
        elif suffix in can.io.MESSAGE_READERS and suffix != ".log":
            with can.LogReader(path) as reader:
                yield from reader
        else:
            yield from _text_frames(_text(stream), counters)
    except Exception as error:  # Each of python-can's readers fails in its own way.
        raise UserError(f"cannot read it as a {suffix} CAN log: {error}") from None


def _text(stream: BinaryIO) -> io.TextIOWrapper:
    encoding = marked_encoding(stream.read(4)) or "latin-1"
    stream.seek(0)
    return io.TextIOWrapper(stream, encoding, errors="replace")


def _text_frames(text: io.TextIOWrapper, counters: Counter[str]) -> Iterator[can.Message]:
    while line := text.readline(_MAX_LINE_CHARACTERS):
        if line := line.strip():
            try:
                yield parse_line(line)
            except ValueError:
                counters["other_lines"] += 1


def _savvycan_frames(text: io.TextIOWrapper, counters: Counter[str]) -> Iterator[can.Message]:
    """Times are in microseconds, from any origin; older versions write no `Dir` column."""
    length_column = None
    while line := text.readline(_MAX_LINE_CHARACTERS):
        cells = [cell.strip(' "\n').lower() for cell in re.split("[,;\t]", line)]
        if "len" in cells and SAVVYCAN_HEADER.search(line):
            length_column = cells.index("len")
        elif any(cells) and length_column:
            try:
                yield _savvycan_frame(cells, length_column)
            except (ValueError, IndexError, OverflowError):
                counters["other_lines"] += 1


def _savvycan_frame(cells: list[str], length_column: int) -> can.Message:
    length = int(cells[length_column])
    data = [int(cell, 16) for cell in cells[length_column + 1 :][:length]]
    if len(data) != length:
        raise ValueError("a frame that was cut short")
    identifier = int(cells[1], 16)
    return can.Message(
        timestamp=round(float(cells[0])) / 1e6,
        arbitration_id=identifier,
        is_extended_id=cells[2] in ("true", "1") or identifier > _LAST_STANDARD_ID,
        data=bytes(data),
    )


def parse_line(line: str) -> can.Message:
    """Raises ValueError for a line that is not a data frame."""
    match = next(filter(None, (form.fullmatch(line) for form in _TEXT_FORMS)), None)
    if match is None:
        raise ValueError("not a frame")
    parts = match.groupdict()
    data = bytes.fromhex(parts["data"])
    if int(parts.get("length", len(data))) != len(data):
        raise ValueError("a frame that was cut short")
    return can.Message(
        timestamp=_seconds(parts["stamp"]),
        arbitration_id=int(parts["id"], 16),
        is_extended_id=parts["bits"] == "29" if "bits" in parts else len(parts["id"]) > 3,
        data=data,
    )


def _seconds(stamp: str | None) -> float:
    if stamp is None:
        return _NO_STAMP
    if ":" in stamp:
        return datetime.fromisoformat(stamp).replace(tzinfo=UTC).timestamp()
    return float(stamp)

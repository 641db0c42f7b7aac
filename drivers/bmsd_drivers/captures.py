"""Recorded CAN traffic and raw serial bytes, played through the live sources' decoders."""

import codecs
import gzip
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import BinaryIO, cast

from bmsd.base.text import marked_encoding
from bmsd.driver import SourceSettings
from bmsd.errors import UserError
from bmsd.sample import Sample
from bmsd.sample_block import SampleBlock, in_blocks
from bmsd.settings import blame
from bmsd_drivers.serial.lines import LineDecoder
from bmsd_drivers.serial.link import ByteDecoder
from bmsd_drivers.serial.source import SerialSettings
from bmsd_drivers.serial.vedirect import BLOCK_END, VeDirectDecoder, VeDirectSettings

_CHUNK_BYTES = 16_384
_CAN_TEXT = re.compile(
    r"^ *(\(.+\)\s+)?\w+\s+([RT]X \S \S\s+)?[0-9A-F]{3,8}(#|\s+\[\d+\] )"
    r"|^[\d.]+ \d?R(11|29) |\ALOGG|^base hex|^;\$FILEVERSION|\Atimestamp,arbitration_id",
    re.MULTILINE,
)
SAVVYCAN_HEADER = re.compile(r'^"?Time Stamp\W+ID\W+Extended\W', re.MULTILINE | re.IGNORECASE)
_BETWEEN_FILES_S = 1.0
_COUNTER_NOTES = {
    "garbled": "garbled lines or blocks were skipped",
    "unfinished": "last line was skipped: with no line end, it may be cut short",
    "unchecked": "last block ends before its checksum, and was used unchecked",
    "other_lines": "lines that are not CAN data frames were skipped",
    "invalid_readings": "flagged or out-of-range readings were dropped",
    "incomplete": "currents came without a valid voltage",
}


@contextmanager
def _opened(path: Path) -> Iterator[tuple[BinaryIO, BinaryIO]]:
    """The file, and its content with any gzip layer taken off."""
    try:
        with path.open("rb") as file:
            is_packed = file.peek(2).startswith(b"\x1f\x8b")
            yield file, cast(BinaryIO, gzip.GzipFile(fileobj=file)) if is_packed else file
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise UserError(f"{path}: cannot read the file: {cause}") from None


def peek_text(stream: BinaryIO) -> str:
    """How a file begins. It is left at its start."""
    head = stream.read(4096)
    stream.seek(0)
    return head.decode(marked_encoding(head) or "latin-1", "replace")


def recognise(path: Path) -> SourceSettings | None:
    """The decoder for a capture that needs no settings; None for a log of samples."""
    if not path.is_file():
        return None
    with _opened(path) as (_, stream):
        head = peek_text(stream)
    if BLOCK_END.lstrip().decode() in head:
        return VeDirectSettings(port=path)
    if _CAN_TEXT.search(head) or SAVVYCAN_HEADER.search(head):
        raise UserError(
            f"{path}: a CAN log needs its signals named; give a configuration with a `can`"
            " source as --decode (the key `decode`)"
        )
    return None


def _decode_bytes(stream: BinaryIO, decoder: ByteDecoder) -> Iterator[Sample]:
    first = stream.read(_CHUNK_BYTES)
    chunks: Iterator[bytes] = chain([first], iter(lambda: stream.read(_CHUNK_BYTES), b""))
    # An editor or PowerShell has saved it as text.
    if encoding := marked_encoding(first):
        chunks = map(str.encode, codecs.iterdecode(chunks, encoding, "replace"))
    for chunk in chunks:
        yield from decoder.feed(chunk, None)
    yield from decoder.finish()


class CaptureReader:
    """Like a log reader: iterate once, then read `notes`."""

    def __init__(
        self, paths: Sequence[Path], decode: SourceSettings, period_s: float | None
    ) -> None:
        self.notes: list[str] = []
        self.progress = 0.0
        self._paths = paths
        self._decode = decode
        self._period_s = period_s

    def blocks(self) -> Iterator[SampleBlock]:
        return in_blocks(self)

    def __iter__(self) -> Iterator[Sample]:
        end_s = None
        for index, path in enumerate(self._paths):
            shift_s = None
            for sample in self._read(path, index):
                if shift_s is None:
                    shift_s = (0.0 if end_s is None else end_s + _BETWEEN_FILES_S) - sample.time_s
                    sample = sample._replace(after_gap=end_s is not None)
                end_s = sample.time_s + shift_s
                yield sample._replace(time_s=end_s)
        self.progress = 1.0

    def _read(self, path: Path, index: int) -> Iterator[Sample]:
        with _opened(path) as (file, stream):
            size = max(path.stat().st_size, 1)
            with blame(path):
                for sample in self._decoded(path, stream):
                    self.progress = (index + min(file.tell() / size, 1)) / len(self._paths)
                    yield sample

    def _decoded(self, path: Path, stream: BinaryIO) -> Iterator[Sample]:
        decode, count = self._decode, 0
        if isinstance(decode, SerialSettings | VeDirectSettings):
            decoder: ByteDecoder = VeDirectDecoder(self._period_s)
            if isinstance(decode, SerialSettings):
                decoder = LineDecoder(decode, self._period_s)
                decoder.restart(at_start=True)
            for sample in _decode_bytes(stream, decoder):
                count += 1
                yield sample
            counters, cause = decoder.counters, decoder.complaint or "it holds no whole line"
            if isinstance(decode, VeDirectSettings):
                cause = (
                    "no VE.Direct block has a right checksum; keep the bytes and line ends as sent"
                )
        else:
            # Imported here so that playing anything else stays small.
            from bmsd_drivers.can.logs import decode_log
            from bmsd_drivers.can.signals import CanDecoder, CanMapping

            frames = CanDecoder(cast(CanMapping, decode), decode.stale_after_s)
            for sample in decode_log(path, stream, frames, self._period_s):
                count += 1
                yield sample
            counters = frames.counters
            lacking = frames.joiner.lacking(frames.joiner.current.time_s) or ["voltage_v"]
            cause = f"no frame has a valid {lacking[0]}; check its signal, id and range"
            if not counters["frames"]:
                cause = "no line is a CAN frame; record with candump -L or SavvyCAN"
        if count == 0:
            raise UserError(f"no samples: {cause}")
        self._note(path, counters)

    def _note(self, path: Path, counters: Counter[str]) -> None:
        for name, text in _COUNTER_NOTES.items():
            if counters[name]:
                self.notes.append(f"{path.name}: {counters[name]:,} {text}")

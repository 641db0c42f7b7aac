"""Record the daemon's samples, so that they can be replayed and fitted."""

import fcntl
import gzip
import logging
import math
import os
import threading
import time
from collections import Counter, deque
from contextlib import ExitStack, suppress
from io import FileIO
from pathlib import Path

from pydantic import Field

from bmsd.base.files import replacing
from bmsd.logs.formats.recording import Shape, file_name, file_number, recorded_files
from bmsd.sample import Sample
from bmsd.settings import LocalPath, Settings

log = logging.getLogger(__name__)

QUEUE_SAMPLES = 8192
RETRY_AFTER_S = 30.0
_WRITE_EVERY_S = 1.0
_CLOSE_WITHIN_S = 4.0
# Formatting holds the interpreter's lock: small batches keep the control step from waiting.
_BATCH_SAMPLES = 32


class RecorderSettings(Settings):
    folder: LocalPath | None = None
    """Where recordings go; by default a folder in `state_dir`."""
    max_total_mb: float = Field(500.0, ge=0.1, le=1e7)
    """The oldest files are deleted to stay below this size."""
    max_file_mb: float = Field(8.0, ge=0.01, le=1000)
    """A file is closed and compressed at this size, or at a quarter of `max_total_mb`."""


class Recorder:
    """Takes samples on the event loop, and writes them on a thread of its own."""

    def __init__(self, settings: RecorderSettings, default_dir: Path) -> None:
        # The key exists from the start, as others read the counters while the thread writes.
        self.counters: Counter[str] = Counter(recorder_dropped=0, recorder_unwritten=0)
        self._files = _Files(settings, settings.folder or default_dir)
        self._queue: deque[tuple[Sample, float]] = deque()
        self._after_loss = False
        self._wake = threading.Event()
        self._closing = False
        self._failing = False
        self._retry_at_s = 0.0
        self._thread = threading.Thread(target=self._run, name="recorder", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def add(self, sample: Sample, unix_time_s: float) -> None:
        """Never blocks: with the queue full, the sample is counted and dropped."""
        waiting = len(self._queue)
        if waiting >= QUEUE_SAMPLES:
            self.counters["recorder_dropped"] += 1
            self._after_loss = True
            return
        if self._after_loss:
            sample, self._after_loss = sample._replace(after_gap=True), False
        self._queue.append((sample, unix_time_s))
        if waiting == QUEUE_SAMPLES // 8:
            self._wake.set()

    def close(self) -> None:
        """Write what waits and compress the last file. A disk that hangs is not waited for."""
        self._closing = True
        self._wake.set()
        if self._thread.is_alive():
            self._thread.join(_CLOSE_WITHIN_S)

    def _run(self) -> None:
        self._write([])
        while True:
            closing = self._closing
            while self._queue:
                count = min(len(self._queue), _BATCH_SAMPLES)
                self._write([self._queue.popleft() for _ in range(count)])
            if closing:
                break
            self._wake.wait(_WRITE_EVERY_S)
            self._wake.clear()
        try:
            self._files.finish_file()
        except OSError as error:
            self._warn(error)
        self._files.release()

    def _write(self, batch: list[tuple[Sample, float]]) -> None:
        if time.monotonic() < self._retry_at_s:
            self.counters["recorder_unwritten"] += len(batch)
            return
        try:
            self._files.write(batch)
        except OSError as error:
            self.counters["recorder_unwritten"] += len(batch)
            self._retry_at_s = time.monotonic() + RETRY_AFTER_S
            self._files.release()
            self._warn(error)
        else:
            if self._failing and batch:
                self._failing = False
                log.info("recording to %s again", self._files.folder)

    def _warn(self, error: OSError) -> None:
        if not self._failing:
            cause = (
                "another bmsd records there"
                if isinstance(error, BlockingIOError)
                else error.strerror
            )
            log.warning("cannot record to %s: %s; trying on", self._files.folder, cause)
        self._failing = True


class _Files:
    """The folder of recordings. Only files named as the recorder names them are ever touched."""

    def __init__(self, settings: RecorderSettings, folder: Path) -> None:
        self.folder = folder
        self._total_bytes = settings.max_total_mb * 1e6
        self._file_bytes = min(settings.max_file_mb * 1e6, self._total_bytes / 4)
        self._lock: ExitStack | None = None
        self._file: FileIO | None = None
        self._written_bytes = 0
        self._shape = Shape(temperature=False, sensors=0, cells=0, supply=False)
        self._record = 0
        self._last_time_s: float | None = None
        self._test_time_s = 0.0
        self._gap_pending = False

    def write(self, batch: list[tuple[Sample, float]]) -> None:
        if self._lock is None:
            self._take_folder()
        shape = self._shape
        for needed in {Shape.of(sample) for sample, _ in batch}:
            shape = shape.widened(needed)
        text = "".join(self._row(shape, sample, unix_time_s) for sample, unix_time_s in batch)
        if not text:
            return
        if shape != self._shape or self._written_bytes + len(text) > self._file_bytes:
            self.finish_file()
        self._shape = shape
        if self._file is None:
            self._file = self._new_file(batch[0][1])
            text = shape.header() + text
        data = text.encode()
        self._written_bytes += len(data)
        while data:
            data = data[self._file.write(data) :]

    def _row(self, shape: Shape, sample: Sample, unix_time_s: float) -> str:
        if not math.isfinite(sample.time_s + sample.current_a + sample.voltage_v):
            self._gap_pending |= sample.after_gap
            return ""
        if self._gap_pending:
            sample, self._gap_pending = sample._replace(after_gap=True), False
        if self._last_time_s is not None:
            self._test_time_s += max(sample.time_s - self._last_time_s, 0.0)
        self._last_time_s = sample.time_s
        self._record += 1
        return shape.row(sample, self._test_time_s, unix_time_s, self._record)

    def finish_file(self) -> None:
        if self._file:
            file, self._file, self._written_bytes = self._file, None, 0
            file.close()
            _compress(Path(str(file.name)))

    def release(self) -> None:
        """Let go of the folder. The next write tidies up and starts a new file."""
        with suppress(OSError):
            if self._file:
                self._file.close()
        if self._lock:
            self._lock.close()
        self._lock, self._file, self._written_bytes = None, None, 0
        self._gap_pending = self._record > 0

    def _take_folder(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            descriptor = os.open(self.folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self._lock = stack.pop_all()
        for path in recorded_files(self.folder):
            if path.suffix != ".gz":
                _compress(path)

    def _new_file(self, unix_time_s: float) -> FileIO:
        files = recorded_files(self.folder)
        number = (file_number(files[-1]) or 0) + 1 if files else 1
        sizes = [path.stat().st_size for path in files]
        # Room for the new file, and for its compressed copy beside it.
        excess_bytes = sum(sizes) + 2 * self._file_bytes - self._total_bytes
        for path, size in zip(files, sizes, strict=True):
            if excess_bytes > 0:
                path.unlink(missing_ok=True)
                excess_bytes -= size
        return FileIO(str(self.folder / file_name(number, unix_time_s)), "xb")


def _compress(path: Path) -> None:
    """Replace a file by a compressed copy of its whole lines, or by nothing if it has no row."""
    with suppress(FileNotFoundError), path.open("rb") as source:
        header, first = source.readline(1 << 20), source.readline(1 << 20)
        if first.endswith(b"\n"):
            with (
                replacing(path.with_name(f"{path.name}.gz")) as target,
                gzip.GzipFile(path.name, "wb", compresslevel=6, fileobj=target) as packed,
            ):
                rest = header + first
                while chunk := source.read(1 << 16):
                    lines, end, rest = (rest + chunk).rpartition(b"\n")
                    packed.write(lines + end)
                packed.write(rest[: rest.rfind(b"\n") + 1])
    path.unlink(missing_ok=True)

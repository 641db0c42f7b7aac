"""Logging that suits the journal, never blocks the control step, and does not repeat itself."""

import contextlib
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Iterator

_SYSLOG_PRIORITY = {logging.DEBUG: 7, logging.INFO: 6, logging.WARNING: 4}
_MAX_QUEUED_LINES = 1000
_REPEAT_WINDOW_S = 60.0
_REPEATS_IN_WINDOW = 10


class _BackgroundHandler(logging.Handler):
    """A full pipe or disk behind standard error stalls only the thread that writes."""

    def __init__(self) -> None:
        super().__init__()
        # The journal stamps lines itself, and reads their priority from a prefix.
        self._is_journal = "JOURNAL_STREAM" in os.environ and not sys.stderr.isatty()
        self._lines: queue.Queue[str | None] = queue.Queue(_MAX_QUEUED_LINES)
        self._thread = threading.Thread(target=self._write_all, name="log", daemon=True)
        self._thread.start()
        self._window_start_s = time.monotonic()
        self._repeats: dict[object, int] = {}

    def emit(self, record: logging.LogRecord) -> None:
        if time.monotonic() - self._window_start_s > _REPEAT_WINDOW_S:
            self._window_start_s, self._repeats = time.monotonic(), {}
        kind = (record.pathname, record.lineno)
        self._repeats[kind] = repeats = self._repeats.get(kind, 0) + 1
        if repeats > _REPEATS_IN_WINDOW:
            return
        text = self.format(record)
        if repeats == _REPEATS_IN_WINDOW:
            text += " (more like this are left out for up to a minute)"
        if self._is_journal:
            prefix = f"<{_SYSLOG_PRIORITY.get(record.levelno, 3)}>"
        else:
            prefix = f"{time.strftime('%H:%M:%S')} {record.levelname.lower():<7} "
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait("".join(f"{prefix}{line}\n" for line in text.splitlines()))

    def finish(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(None)
        self._thread.join(timeout=1.0)

    def _write_all(self) -> None:
        while (line := self._lines.get()) is not None:
            # Not through sys.stderr, whose lock would hold up the exit if this write hangs.
            with contextlib.suppress(OSError):
                os.write(2, line.encode(errors="replace"))


@contextlib.contextmanager
def background_logging(level: int = logging.INFO) -> Iterator[None]:
    handler = _BackgroundHandler()
    logging.getLogger().addHandler(handler)
    for package in ("bmsd", "bmsd_drivers"):
        logging.getLogger(package).setLevel(level)
    try:
        yield
    finally:
        logging.getLogger().removeHandler(handler)
        handler.finish()

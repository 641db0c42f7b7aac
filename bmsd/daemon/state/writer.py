"""Writes states on a thread, so that no disk can delay the control step."""

import logging
import threading
from collections import Counter
from concurrent.futures import Future
from pathlib import Path
from typing import Any, Protocol

from bmsd.daemon.state.disk import Written

log = logging.getLogger(__name__)


class Destination(Protocol):
    path: Path

    def write(self, contents: dict[str, Any]) -> Written: ...


class Writer:
    def __init__(self, disk: Destination) -> None:
        self._disk = disk
        self.counters: Counter[str] = Counter()
        self.last = Written()
        self._waiting: tuple[dict[str, Any], Future[Written]] | None = None
        self._is_closing = False
        self._changed = threading.Condition()
        # A daemon thread, so that a hung disk cannot keep the process from ending.
        self._thread = threading.Thread(target=self._write_all, name="state", daemon=True)
        self._thread.start()

    def submit(self, contents: dict[str, Any]) -> Future[Written]:
        """A state that still waits gives way to this one: a slow disk must not pile them up."""
        with self._changed:
            outcome = self._waiting[1] if self._waiting else Future()
            self._waiting = contents, outcome
            self._changed.notify()
        return outcome

    def close(self, timeout_s: float) -> None:
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        self._thread.join(timeout_s)

    def _write_all(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._is_closing)
                if self._waiting is None:
                    return
                (contents, outcome), self._waiting = self._waiting, None
            written = self._disk.write(contents)
            self.counters["failed_saves" if written.state_error else "saves"] += 1
            if written.state_error and not self.last.state_error:
                log.warning("cannot save %s: %s", self._disk.path, written.state_error)
            elif self.last.state_error and not written.state_error:
                log.info("saving %s works again", self._disk.path)
            self.last = written
            outcome.set_result(written)

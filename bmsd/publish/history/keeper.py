"""Writes the history now and then, on a thread."""

import asyncio
import logging
import threading
import time
from typing import NoReturn

from bmsd.publish.history.file import HistoryFile, SavedHistory
from bmsd.publish.history.logbook import Logbook

log = logging.getLogger(__name__)

TICK_S = 60.0
SPACING_S = 900.0
"""What a power cut can lose. A start or a full charge is written at the next tick."""


class HistoryKeeper:
    def __init__(self, logbook: Logbook, file: HistoryFile) -> None:
        self._logbook = logbook
        self._file = file
        self._thread: threading.Thread | None = None
        self._is_failing = False

    async def run(self) -> NoReturn:
        saved_changes, saved_full_charges, ticks = 0, -1, 0
        while True:
            await asyncio.sleep(TICK_S)
            ticks += 1
            changes, full_charges = self._logbook.changes, self._logbook.meter.usage().full_charges
            is_due = ticks * TICK_S >= SPACING_S or full_charges != saved_full_charges
            if is_due and (changes != saved_changes or self._is_failing) and self._start_writing():
                saved_changes, saved_full_charges, ticks = changes, full_charges, 0

    async def close(self, timeout_s: float) -> None:
        # What the board announced last is still on its way to the logbook.
        await asyncio.sleep(0)
        deadline_s = time.monotonic() + timeout_s
        await self._wait(deadline_s)
        if self._start_writing():
            await self._wait(deadline_s)

    async def _wait(self, deadline_s: float) -> None:
        if self._thread:
            await asyncio.to_thread(self._thread.join, deadline_s - time.monotonic())

    def _start_writing(self) -> bool:
        if self._thread and self._thread.is_alive():
            return False
        # A daemon thread, so that a hung disk cannot keep the process from ending.
        self._thread = threading.Thread(
            target=self._write, args=(self._logbook.save(),), name="history", daemon=True
        )
        self._thread.start()
        return True

    def _write(self, history: SavedHistory) -> None:
        try:
            self._file.write(history)
        except OSError as error:
            if not self._is_failing:
                cause = error.strerror or error
                log.warning("cannot keep the history in %s: %s", self._file.path, cause)
            self._is_failing = True
        else:
            self._is_failing = False

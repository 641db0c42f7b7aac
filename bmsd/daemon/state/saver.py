"""Decides when the state is worth a write, and writes it off the event loop."""

import asyncio
import contextlib
import logging
import math
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

from bmsd.daemon.state.file import StateFile
from bmsd.publish.board import Board

log = logging.getLogger(__name__)

SOC_STEP = 0.002
SOC_SPACING_S = 2.0
"""A change of SOC is written no more often than this."""
EVENT_SPACING_S = 0.2
"""Nor is a fault, a phase or a command more often than this."""
HEARTBEAT_S = 300.0
"""Keeps the counters, and the time of the last sample, close to the truth."""
LARGE_BYTES = 250_000
"""A larger state is written as much more rarely, events aside, to spare the flash."""


class Saver:
    def __init__(
        self, file: StateFile, board: Board, collect: Callable[[], dict[str, Any]]
    ) -> None:
        self._file = file
        self._board = board
        self._collect = collect
        self._counters: Counter[str] = Counter()
        self._saved_at_s = -math.inf
        self._saved_soc = math.inf
        self._rarity = 1.0
        self._saved_events = self._events()
        self._timer: asyncio.TimerHandle | None = None
        self._due_s = math.inf
        self._pending: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        # A daemon thread, so that a hung disk cannot keep the process from ending.
        self._thread = threading.Thread(target=self._write_all, name="state", daemon=True)
        self._thread.start()
        board.listeners.append(self._take_note)
        board.other_counters.append(self._counters)

    def save_soon(self) -> None:
        self._schedule(EVENT_SPACING_S)

    def close(self, timeout_s: float) -> None:
        """Write the final state. This blocks."""
        self._board.listeners.remove(self._take_note)
        self._save()
        self._pending.put(None)
        self._thread.join(timeout_s)

    def _events(self) -> object:
        """What a restart must not forget. Without a charger, nothing latches."""
        control = self._board.control
        return control.charger and (control.faults, control.charger.phase)

    def _take_note(self, _urgent: bool) -> None:
        if self._events() != self._saved_events:
            self._schedule(EVENT_SPACING_S)
        elif latest := self._board.latest:
            moved = abs(latest.belief.estimate.soc - self._saved_soc) >= SOC_STEP * self._rarity
            self._schedule(SOC_SPACING_S if moved else HEARTBEAT_S * self._rarity)

    def _schedule(self, spacing_s: float) -> None:
        due_s = self._saved_at_s + spacing_s
        if due_s < self._due_s:
            self._cancel_timer()
            self._due_s = due_s
            delay_s = max(due_s - time.monotonic(), 0.0)
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._save)

    def _cancel_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._due_s = math.inf

    def _save(self) -> None:
        self._cancel_timer()
        self._saved_at_s = time.monotonic()
        self._saved_events = self._events()
        if latest := self._board.latest:
            self._saved_soc = latest.belief.estimate.soc
        # Only the newest matters: a slow disk must not let states pile up.
        with contextlib.suppress(queue.Empty):
            self._pending.get_nowait()
        self._pending.put(self._collect())

    def _write_all(self) -> None:
        failing = False
        while (contents := self._pending.get()) is not None:
            try:
                self._rarity = max(self._file.write(contents) / LARGE_BYTES, 1.0)
            except OSError as error:
                self._counters["failed_saves"] += 1
                if not failing:
                    log.warning("cannot save %s: %s", self._file.path, error.strerror or error)
                failing = True
            else:
                self._counters["saves"] += 1
                if failing:
                    log.info("saving %s works again", self._file.path)
                failing = False

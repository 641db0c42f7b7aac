"""One pack's saved state: it resumes the pipeline, and decides when that is worth a write."""

import asyncio
import logging
import math
import time
from concurrent.futures import Future

from bmsd.charging.status import Control
from bmsd.daemon.state.disk import Disk, Resumed, Written
from bmsd.daemon.state.downtime import SHORTEST_REBOOT_S, Downtime
from bmsd.daemon.state.writer import Writer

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
PATIENCE_S = 5.0
"""How long a command's reply waits for the disk."""


class StateStore:
    """Making and closing it block on the disk; nothing else does."""

    def __init__(self, disk: Disk) -> None:
        self.pipeline, timing = disk.resume()
        self._downtime = Downtime(timing)
        self._writer = Writer(disk)
        self.counters = self._writer.counters
        self._soc = self._saved_soc = math.inf
        self._events = self._saved_events = _events(self.pipeline.supervisor.control)
        self._saved_at_s = -math.inf
        self._timer: asyncio.TimerHandle | None = None
        self._due_s = math.inf
        self._last_write: Future[Written] = Future()
        self._last_write.set_result(Written())
        self._commands_submitted = asyncio.Event()
        self._commands_submitted.set()

    @property
    def keeps_safeguards(self) -> bool:
        """False while the disk takes neither faults nor commands."""
        return self._writer.last.safeguards_error is None

    def count_downtime(self) -> None:
        """Call it before each step: σ grows with any downtime that has come to light."""
        if downtime_s := self._downtime.uncounted_s():
            self.pipeline.skip(downtime_s)
            if downtime_s >= SHORTEST_REBOOT_S:
                log.info("the battery was not watched for %.1f h; widening σ", downtime_s / 3600)
                self._schedule(SOC_SPACING_S)

    def note_estimate(self, soc: float) -> None:
        self._downtime.note_accepted_sample()
        self._soc = soc
        rarity = max(self._writer.last.size_bytes / LARGE_BYTES, 1.0)
        has_moved = abs(soc - self._saved_soc) >= SOC_STEP * rarity
        self._schedule(SOC_SPACING_S if has_moved else HEARTBEAT_S * rarity)

    def note_control(self, control: Control) -> None:
        self._events = _events(control)
        if self._events != self._saved_events:
            self._schedule(EVENT_SPACING_S)

    def note_command(self) -> None:
        self._commands_submitted.clear()
        self._schedule(EVENT_SPACING_S)

    def note_soc_set(self) -> None:
        self._downtime.forget()

    async def commands_written(self) -> Written:
        """Wait for the write that holds the commands so far."""
        await self._commands_submitted.wait()
        write = asyncio.wrap_future(self._last_write)
        await asyncio.wait([write], timeout=PATIENCE_S)
        silence = f"the disk has not answered for {PATIENCE_S:g} s"
        return write.result() if write.done() else Written(0, silence, silence)

    def close(self, timeout_s: float) -> None:
        """Write the final state."""
        self._save()
        self._writer.close(timeout_s)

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
        self._saved_events, self._saved_soc = self._events, self._soc
        contents = Resumed(self.pipeline, self._downtime.timing).contents()
        self._last_write = self._writer.submit(contents)
        self._commands_submitted.set()


def _events(control: Control) -> object:
    """What a restart must not forget. Without a charger, nothing latches."""
    return control.charger and (control.faults, control.charger.phase)

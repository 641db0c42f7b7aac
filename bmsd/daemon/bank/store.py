"""The file that carries the charge cycle and the inverter's commands across a restart."""

import asyncio
import math
import time
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from bmsd.charging.inverter.status import Phase
from bmsd.daemon.state.disk import Written
from bmsd.daemon.state.downtime import Timing, now
from bmsd.daemon.state.file import StateFile
from bmsd.daemon.state.store import PATIENCE_S
from bmsd.daemon.state.writer import Writer
from bmsd.pipeline.bank.step import Bank
from bmsd.pipeline.saved_state import UnfitStateError

_ABSORPTION_SPACING_S = 30.0
_HEARTBEAT_S = 3600.0


class _CycleFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._file = StateFile(path)

    def resume(self, bank: Bank) -> None:
        """Without the file, a charge starts anew, which does no harm."""
        try:
            if (values := self._file.read()) is None:
                return
            try:
                saved_at = Timing.model_validate(values).last_sample
                bank.restore(values)
            except ValueError:
                raise UnfitStateError("an entry is missing or wrong") from None
        except UnfitStateError as error:
            self._file.set_aside(error)
            return
        if saved_at:
            bank.skip(now().since(saved_at))

    def write(self, contents: dict[str, Any]) -> Written:
        try:
            return Written(self._file.write(contents))
        except OSError as error:
            return Written(0, error.strerror or str(error))


class CycleStore:
    """Making and closing it block on the disk; nothing else does."""

    def __init__(self, path: Path, bank: Bank, resumes: bool) -> None:
        file = _CycleFile(path)
        if resumes:
            file.resume(bank)
        self._bank = bank
        self._writer = Writer(file)
        self._saved_events = self._events()
        self._saved_at_s = -math.inf
        self._last_write: Future[Written] = Future()
        self._last_write.set_result(Written())

    def note(self) -> None:
        """Save, if that is worth a write."""
        is_absorbing = self._bank.cycle.phase == Phase.ABSORPTION
        spacing_s = _ABSORPTION_SPACING_S if is_absorbing else _HEARTBEAT_S
        if self._events() != self._saved_events or time.monotonic() > self._saved_at_s + spacing_s:
            self._save()

    async def why_unsaved(self) -> str | None:
        write = asyncio.wrap_future(self._last_write)
        await asyncio.wait([write], timeout=PATIENCE_S)
        if not write.done():
            return f"the disk has not answered for {PATIENCE_S:g} s"
        return write.result().state_error

    def close(self, timeout_s: float) -> None:
        self._save()
        self._writer.close(timeout_s)

    def _events(self) -> object:
        return self._bank.cycle._replace(absorbed_s=0.0, tail_s=0.0, since_full_s=0.0)

    def _save(self) -> None:
        self._saved_events, self._saved_at_s = self._events(), time.monotonic()
        contents = self._bank.save() | Timing(last_sample=now()).save()
        self._last_write = self._writer.submit(contents)

"""What every live source shares: reconnecting for ever, and marking the gaps."""

import asyncio
import logging
import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress

from bmsd.base.backoff import Backoff
from bmsd.driver import Emit
from bmsd.sample import Sample

log = logging.getLogger(__name__)

# A boot banner, or the first round of a pack's frames, is over sooner.
_UNUSABLE_BEFORE_WARNING = 5
_UNUSABLE_FOR_S = 2.0
_GAPS_BEFORE_WARNING = 20


class LinkLost(Exception):
    """The connection failed or could not be made; it will be tried again."""


class Link(ABC):
    def __init__(self, what: str, counters: Counter[str]) -> None:
        self.counters = counters
        self.connected = False
        self._what = what
        self._backoff = Backoff(what, longest_s=2.0)
        self._has_emitted = False
        self._after_gap = False
        self._gaps_in_a_row = 0
        self._unusable = 0
        self._unusable_since_s = 0.0
        self._heard_s = 0.0

    async def run(self, emit: Emit) -> None:
        self._emit = emit
        while True:
            self._ended: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            try:
                await self._serve()
            except LinkLost as error:
                self._after_gap = self._has_emitted
                await self._backoff.failed(error)

    @abstractmethod
    async def _serve(self) -> None:
        """Connect and deliver samples until LinkLost."""

    def _greet(self) -> None:  # noqa: B027
        """Send what must come first on a new connection. Raises OSError."""

    def _deliver(self, samples: Iterable[Sample]) -> None:
        for sample in samples:
            if self._after_gap:
                self.counters["reconnects"] += 1
                sample = sample._replace(after_gap=True)
            self._has_emitted, self._after_gap, self._unusable = True, False, 0
            self._gaps_in_a_row = self._gaps_in_a_row + 1 if sample.after_gap else 0
            if self._gaps_in_a_row == _GAPS_BEFORE_WARNING:
                log.warning(
                    "%s: every sample follows a gap, so no charge is counted;"
                    " check the time stamp's unit, or stale_after_s",
                    self._what,
                )
            self._backoff.succeeded()
            self._emit(sample)

    def _complain(self, cause: str) -> None:
        """Name the cause once when input keeps coming and none of it makes a sample."""
        now_s = time.monotonic()
        if self._unusable == 0:
            self._unusable_since_s = now_s
        self._unusable += 1
        has_lasted = now_s - self._unusable_since_s >= _UNUSABLE_FOR_S
        if has_lasted and self._unusable >= _UNUSABLE_BEFORE_WARNING:
            self._unusable_since_s = math.inf
            log.warning("%s: %s", self._what, cause)

    def _guarded(self, callback: Callable[[], None]) -> None:
        """Run an event-loop callback; the loop would only log what it raises."""
        if self._ended.done():
            return
        try:
            callback()
        except Exception as error:
            self.connected = False
            self._ended.set_exception(error)

    async def _until_lost(self, silence_s: float, awaited: str) -> None:
        """Wait for a callback to fail, or for `_heard_s` to grow old: some faults give no error."""
        self._heard_s = time.monotonic()
        self.connected = True
        try:
            with suppress(OSError):
                self._greet()
            while not self._ended.done():
                left_s = self._heard_s + silence_s - time.monotonic()
                if left_s <= 0:
                    raise LinkLost(f"no {awaited} for {silence_s:g} s")
                await asyncio.wait([self._ended], timeout=left_s)
            self._ended.result()
        finally:
            self.connected = False
            self._ended.cancel()

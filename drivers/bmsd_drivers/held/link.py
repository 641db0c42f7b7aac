"""A connection that brings readings one by one, and names those that do not come."""

import asyncio
import logging
import math
import time
from abc import abstractmethod
from collections.abc import Awaitable, Callable
from typing import Generic, NoReturn, TypeVar

from bmsd.sample import Sample
from bmsd_drivers.held.sampler import Sampler
from bmsd_drivers.held.slots import HeldSlot
from bmsd_drivers.joiner import ChannelT
from bmsd_drivers.link import Link

log = logging.getLogger(__name__)

MessageT = TypeVar("MessageT")
_LONGEST_TICK_S = 1.0
# Short enough for `bmsd check --probe` to show the cause.
_PATIENCE_S = 3.0
_MOST_NAMED = 3


class HeldLink(Link, Generic[ChannelT]):
    def __init__(self, what: str, sampler: Sampler[ChannelT]) -> None:
        super().__init__(what, sampler.counters)
        self.sampler = sampler
        self._lacking_since_s: dict[HeldSlot[ChannelT], float] = {}

    @abstractmethod
    async def _tick(self, now_s: float) -> None:
        """Runs on connecting, and then about once a second."""

    @abstractmethod
    def _why_lacking(self, slot: HeldSlot[ChannelT], now_s: float) -> str:
        """The cause and its remedy, for the log."""

    async def _listen(
        self,
        receive: Callable[[], Awaitable[MessageT]],
        decode: Callable[[MessageT, float], list[Sample]],
    ) -> NoReturn:
        """Until `receive`, `decode` or `_tick` raises."""
        sampler, tick_due_s = self.sampler, 0.0
        tick_s = min(_LONGEST_TICK_S, sampler.readings.stale_after_s / 4)
        # A task of its own, because a time-out that cancelled the read could lose a message.
        coming = asyncio.ensure_future(receive())
        self.connected = True
        try:
            while True:
                left_s = min(sampler.due_s, tick_due_s) - time.monotonic()
                await asyncio.wait([coming], timeout=max(left_s, 0))
                now_s = time.monotonic()
                if coming.done():
                    self._deliver(decode(coming.result(), now_s))
                    coming = asyncio.ensure_future(receive())
                if now_s >= sampler.due_s:
                    self._deliver(sampler.flush())
                if now_s >= tick_due_s:
                    tick_due_s = now_s + tick_s
                    await self._tick(now_s)
                    self._name_what_lacks(now_s)
        finally:
            self.connected = False
            coming.cancel()
            sampler.forget()
            self._lacking_since_s.clear()

    def _name_what_lacks(self, now_s: float) -> None:
        """Once for each reading, until it has come back."""
        readings = self.sampler.readings
        lacking = readings.lacking(now_s)
        if not lacking and now_s - self.sampler.heard_s > readings.stale_after_s:
            lacking = readings.currents
        since_s = {slot: self._lacking_since_s.get(slot, now_s) for slot in lacking}
        overdue = [slot for slot in lacking if now_s - since_s[slot] >= _PATIENCE_S]
        for slot in overdue[:_MOST_NAMED]:
            cause = self._why_lacking(slot, now_s)
            log.warning("%s: no valid reading for %s: %s", self._what, slot.key, cause)
        if len(overdue) > _MOST_NAMED:
            log.warning("%s: nor for %d more", self._what, len(overdue) - _MOST_NAMED)
        self._lacking_since_s = since_s | dict.fromkeys(overdue, math.inf)

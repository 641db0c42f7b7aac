"""The polling link of every serial BMS."""

import asyncio
import logging
import math
import time
from collections import Counter
from pathlib import Path

from bmsd_drivers.bms.bus import Bus, Claim, joined
from bmsd_drivers.bms.dialect import Command, Frame
from bmsd_drivers.bms.pack import Pack
from bmsd_drivers.link import Link
from bmsd_drivers.serial.names import stable_name

log = logging.getLogger(__name__)

_MISSES_BEFORE_WARNING = 3
_LONGEST_REST_S = 60.0
_RETRY_S = 1.0
# A pack that is off may take about one part in this many of a shared bus's time.
_ABSENT_SHARE = 5
_POLLS_THAT_A_REPLY_HOLDS = 2.5


class BmsLink(Link):
    """Replies are used as they come, so a late one counts, as does one to another master."""

    def __init__(
        self,
        pack: Pack,
        path: Path,
        claim: Claim,
        is_address_sure: bool,
        poll_s: float,
        stale_after_s: float,
    ) -> None:
        super().__init__(pack.what, pack.counters)
        self.claim = claim
        self._pack = pack
        self._path = path
        self._dialect = claim.dialect
        *self._extras, self._main = claim.dialect.commands
        self._is_address_sure = is_address_sure
        self._poll_s = poll_s
        self._stale_after_s = stale_after_s
        self._is_present = False
        self._answers_as_itself = False
        self._has_heard_master_pack = False
        self._refused: int | None = None
        self._misses: Counter[int] = Counter()
        self._due_s: dict[int, float] = {}
        self._sample_s = math.inf

    def take(self, reply: Frame, bus: Bus) -> None:
        self._settle_address(reply, bus)
        if not self._is_from_our_pack(reply, bus) or not (command := self._command(reply, bus)):
            return
        if reply.is_refusal:
            self.counters["refused"] += 1
            self._refused = command.code
            return
        now_s = time.monotonic()
        self._pack.keep(command.code, reply, now_s)
        self._misses[command.code] = 0
        self._due_s[command.code] = now_s + command.every_s
        if command is self._main:
            self._make_sample(now_s, bus)

    async def _serve(self) -> None:
        self._is_present = False
        self._due_s.clear()
        async with joined(self._path, self) as bus:
            self._path = await asyncio.to_thread(stable_name, self._path)
            opened_s = time.monotonic()
            while True:
                began_s = time.monotonic()
                if bus.has_other_master or self.claim.address == self._dialect.master_address:
                    self._note_listening(bus, began_s - opened_s)
                else:
                    async with bus.turn:
                        await self._poll(bus)
                    bus.check_silence()
                await bus.wait(began_s + self._interval_s(bus) - time.monotonic())

    async def _poll(self, bus: Bus) -> None:
        """The current is asked last, so that its sample is fresh; an absent pack is asked once."""
        if not self._is_present and self._extras and not await self._ask_main(bus):
            return
        for command in self._extras:
            is_due = time.monotonic() >= self._due_s.get(command.code, 0)
            if is_due and not await self._ask(bus, command):
                self._rest(command)
        await self._ask_main(bus)

    async def _ask_main(self, bus: Bus) -> bool:
        for _ in range(bus.possible_speeds):
            if await self._ask(bus, self._main):
                return True
            if bus.has_other_master:
                break
            bus.try_next_speed()
        self._is_present = False
        if self._misses[self._main.code] >= _MISSES_BEFORE_WARNING:
            verb = "is refused" if self._refused == self._main.code else "gets no answer"
            self._pack.warn(f"the request {verb}; `bmsd check --probe` tries every protocol")
        return False

    async def _ask(self, bus: Bus, command: Command) -> bool:
        if not await bus.send(self.claim, command.code):
            return False
        asked_s, self._refused = time.monotonic(), None
        frames = command.frames(self._pack.replies(-math.inf))

        def is_answered() -> bool:
            return self._pack.frames_since(command.code, asked_s) >= frames

        if not await bus.wait_for_reply(
            self._dialect.timeout_s, lambda: self._refused == command.code or is_answered()
        ):
            self.counters["unanswered"] += 1
        self._misses[command.code] += not is_answered()
        return is_answered()

    def _rest(self, command: Command) -> None:
        """A command that keeps failing is asked ever less often, so that it delays few samples."""
        misses = self._misses[command.code]
        if misses > 1:
            rest_s = min(self._poll_s * 2 ** min(misses, 16), _LONGEST_REST_S)
            self._due_s[command.code] = time.monotonic() + rest_s
        if misses >= _MISSES_BEFORE_WARNING:
            self._pack.warn(f"command {command.code:#04x} fails; bmsd does without its readings")

    def _interval_s(self, bus: Bus) -> float:
        if self._is_present:
            return self._poll_s
        if len(bus.members) > 1 and self._misses[self._main.code] >= _MISSES_BEFORE_WARNING:
            return _ABSENT_SHARE * self._dialect.timeout_s
        return min(self._poll_s, _RETRY_S)

    def _note_listening(self, bus: Bus, open_for_s: float) -> None:
        if bus.has_other_master:
            self._pack.warn("another master polls this bus, so bmsd only listens")
        has_sample = 0 <= time.monotonic() - self._sample_s < self._stale_after_s
        if not has_sample and open_for_s > self._stale_after_s:
            self._pack.warn(
                "this pack's readings are not on the bus; check `address`, or use another socket"
            )

    def _settle_address(self, reply: Frame, bus: Bus) -> None:
        """With no address given, a master pack is read if its whole cycle brings no other."""
        master = self._dialect.master_address
        if self._is_address_sure or master is None or reply.command != self._main.code:
            return
        if reply.address == self.claim.address:
            self._is_address_sure = True
        elif reply.address == master and not bus.is_in_use(master):
            if self._has_heard_master_pack:
                log.info("%s: reading the master pack, at address %d", self._pack.what, master)
                self.claim, self._is_address_sure = self.claim._replace(address=master), True
            self._has_heard_master_pack = True

    def _is_from_our_pack(self, reply: Frame, bus: Bus) -> bool:
        if reply.address in (None, self.claim.reply_address):
            self._answers_as_itself = True
            return True
        return (
            self._dialect.may_answer_as_other
            and not self._answers_as_itself
            and bus.last_request.address == self.claim.address
            and not bus.is_in_use(reply.address)
        )

    def _command(self, reply: Frame, bus: Bus) -> Command | None:
        commands = self._dialect.commands
        if reply.command is not None:
            return next((command for command in commands if command.code == reply.command), None)
        request = bus.last_request
        # The reply to another master's command could look like one of ours.
        if reply.is_refusal or bus.has_other_master:
            asked = request.command if request.address == self.claim.address else None
            commands = tuple(command for command in commands if command.code == asked)
        return next((c for c in commands if reply.is_refusal or c.fits(reply.body)), None)

    def _make_sample(self, now_s: float, bus: Bus) -> None:
        holds_s = self._stale_after_s
        if not bus.has_other_master:
            round_s = _POLLS_THAT_A_REPLY_HOLDS * self._poll_s + self._dialect.timeout_s
            holds_s = min(holds_s, round_s)
        replies = self._pack.replies(now_s - holds_s)
        was_present, self._is_present = self._is_present, True
        # The first sample waits one round for the cells and the switches.
        if not was_present and any(c.code not in replies and not c.every_s for c in self._extras):
            return
        if sample := self._pack.sample(replies, now_s):
            is_gap = now_s - self._sample_s > self._stale_after_s
            self._sample_s = now_s
            self._deliver([sample._replace(after_gap=is_gap)])

"""One serial port, on which the sources of a daemon take turns to ask their packs."""

import asyncio
import math
import os
import termios
import time
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import serial

from bmsd_drivers.bms.dialect import Dialect, Frame
from bmsd_drivers.link import LinkLost
from bmsd_drivers.serial.link import open_port, read_waiting

LISTEN_S = 1.2
"""Before the first request. An inverter or a master pack asks at least once a second."""
# Twice the cycle of the slowest master, a JK pack's.
_MASTER_GONE_AFTER_S = 15.0
ECHO_WITHIN_S = 3.0
_REST_OF_FRAME_S = 0.3
_LONGEST_WAIT_FOR_QUIET_S = 2.0
# An adapter can hang without an error; opening it again helps.
_REOPEN_AFTER_S = 30.0


class Claim(NamedTuple):
    """What one source needs of a bus."""

    dialect: Dialect
    bauds: tuple[int, ...]
    address: int

    @property
    def reply_address(self) -> int:
        return self.dialect.answers_as.get(self.address, self.address)

    def conflict(self, other: "Claim") -> str | None:
        """Why the two cannot share a port."""
        if self.dialect.framing != other.dialect.framing:
            return f"{self.dialect.name} and {other.dialect.name} cannot share a port"
        if len(self.dialect.addresses) == 1:
            return f"a {self.dialect.name} BMS has no address, so each needs a port of its own"
        if self.reply_address == other.reply_address:
            return f"two sources on one port have the address {self.address}; give each its own"
        if not set(self.bauds) & set(other.bauds):
            return "the sources on one port differ in their baud; give them the same"
        return None


class Member(Protocol):
    claim: Claim
    counters: Counter[str]

    def take(self, reply: Frame, bus: "Bus") -> None:
        """Called with every reply on the bus, whichever pack it is from."""


class Bus:
    def __init__(self, path: Path, first: Claim) -> None:
        self.members: list[Member] = []
        self.turn = asyncio.Lock()
        """Held for a round of requests."""
        self.last_request = Frame(0)
        """Ours or another master's."""
        self._path = path
        self._dialect = first.dialect
        self._port: serial.Serial | None = None
        self._error: Exception | None = None
        self._news = asyncio.Event()
        self._unframed = b""
        self._sent: deque[tuple[bytes, float]] = deque(maxlen=16)
        self._others_ask: set[int | None] = set()
        self._master_heard_s = self._frame_heard_s = -math.inf
        self._heard_s = self._sent_s = time.monotonic()

    @property
    def has_other_master(self) -> bool:
        return time.monotonic() - self._master_heard_s < _MASTER_GONE_AFTER_S

    @property
    def possible_speeds(self) -> int:
        """1 while frames show the speed to be right."""
        return 1 if time.monotonic() - self._frame_heard_s < _REOPEN_AFTER_S else len(self._bauds())

    def is_in_use(self, address: int | None) -> bool:
        return address in self._others_ask or any(m.claim.address == address for m in self.members)

    async def open(self) -> None:
        """Open the port, unless another member has, and listen for another master."""
        async with self.turn:
            if self._port is not None:
                return
            bauds = self._bauds()
            try:
                self._port = await asyncio.to_thread(open_port, self._path, bauds[0], True)
            except OSError as error:
                raise LinkLost(error.strerror) from None
            asyncio.get_running_loop().add_reader(self._port.fileno(), self._read, self._port)
            for _ in bauds if len(self._dialect.addresses) > 1 else ():
                await self.wait(LISTEN_S)
                # Bytes that make no frame may be a master at another speed.
                if self.possible_speeds == 1 or not self._unframed:
                    break
                self.try_next_speed()

    async def close(self) -> None:
        if port := self._port:
            self._port = None
            asyncio.get_running_loop().remove_reader(port.fileno())
            # Closing waits for unsent bytes.
            with suppress(OSError):
                await asyncio.to_thread(port.close)

    def try_next_speed(self) -> None:
        bauds = self._bauds()
        if self._port and (self.possible_speeds > 1 or self._port.baudrate not in bauds):
            at = bauds.index(self._port.baudrate) if self._port.baudrate in bauds else -1
            self._unframed = b""
            try:
                self._port.baudrate = bauds[(at + 1) % len(bauds)]
            except (OSError, termios.error, ValueError) as error:
                self._fail(LinkLost(f"cannot set the speed ({error})"))

    async def send(self, claim: Claim, command: int) -> bool:
        """Once the line is quiet. False, with nothing sent, beside another master."""
        await self._wait_for_quiet(claim.dialect.pause_s)
        if self.has_other_master or self._port is None:
            return False
        self._count_garbled(len(self._unframed.strip(b"\0")))
        self._unframed = b""
        data = claim.dialect.request(claim.address, command)
        try:
            os.write(self._port.fileno(), data)
        except OSError as error:
            self._fail(LinkLost(f"unplugged ({error.strerror})"))
        self._sent_s = time.monotonic()
        self._sent.append((data, self._sent_s))
        self.last_request = Frame(len(data), True, claim.address, command)
        return True

    async def wait_for_reply(self, timeout_s: float, has_come: Callable[[], bool]) -> bool:
        """A reply that is still trickling in gets up to three times as long."""
        while not has_come():
            end_s = min(max(self._sent_s, self._heard_s) + timeout_s, self._sent_s + 3 * timeout_s)
            if (left_s := end_s - time.monotonic()) <= 0:
                return False
            await self._wait_for_news(left_s)
        return True

    async def wait(self, duration_s: float) -> None:
        """Like every wait here, it raises LinkLost as soon as the port fails."""
        end_s = time.monotonic() + duration_s
        await self._wait_for_news(0)
        while (left_s := end_s - time.monotonic()) > 0:
            await self._wait_for_news(left_s)

    def check_silence(self) -> None:
        if self._sent_s - self._heard_s > _REOPEN_AFTER_S and len(self._sent) == self._sent.maxlen:
            self._fail(LinkLost("nothing answers; `bmsd check --probe` tries every protocol"))

    def _bauds(self) -> list[int]:
        claims = [member.claim for member in self.members]
        shared = [baud for baud in claims[0].bauds if all(baud in c.bauds for c in claims)]
        return shared or list(claims[0].bauds)

    async def _wait_for_quiet(self, pause_s: float) -> None:
        latest_s = time.monotonic() + _LONGEST_WAIT_FOR_QUIET_S
        while True:
            is_in_frame = self._dialect.framing.start.search(self._unframed)
            quiet_s = _REST_OF_FRAME_S if is_in_frame else pause_s
            left_s = min(max(self._heard_s, self._sent_s) + quiet_s, latest_s) - time.monotonic()
            await self._wait_for_news(left_s)
            if left_s <= 0:
                return

    async def _wait_for_news(self, timeout_s: float) -> None:
        if self._error is None and timeout_s > 0:
            with suppress(TimeoutError):
                async with asyncio.timeout(timeout_s):
                    await self._news.wait()
        if self._error is not None:
            raise self._error

    def _announce(self) -> None:
        self._news.set()
        self._news.clear()

    def _fail(self, error: Exception) -> None:
        self._error = self._error or error
        if self._port:
            asyncio.get_running_loop().remove_reader(self._port.fileno())
        self._announce()

    def _read(self, port: serial.Serial) -> None:
        try:
            data = read_waiting(port.fileno())
            self._heard_s = time.monotonic()
            frames, strays, self._unframed = self._dialect.framing.split(self._unframed + data)
            self._count_garbled(strays)
            for frame, raw in frames:
                self._take(frame, raw)
        except Exception as error:  # The event loop would only log it.
            self._fail(error)
        self._announce()

    def _take(self, frame: Frame, raw: bytes) -> None:
        if frame.is_request and self._is_echo(raw):
            return
        self._frame_heard_s = self._heard_s
        if frame.is_request:
            self._master_heard_s = self._heard_s
            self._others_ask.add(frame.address)
            self.last_request = frame
            return
        if frame.address is not None and frame.address == self._dialect.master_address:
            self._master_heard_s = self._heard_s
        for member in self.members:
            member.take(frame, self)

    def _is_echo(self, raw: bytes) -> bool:
        return any(
            data == raw and self._heard_s - sent_s < ECHO_WITHIN_S for data, sent_s in self._sent
        )

    def _count_garbled(self, stray_bytes: int) -> None:
        for member in self.members if stray_bytes else ():
            member.counters["garbled"] += 1


_buses: dict[tuple[asyncio.AbstractEventLoop, Path], Bus] = {}


@asynccontextmanager
async def joined(path: Path, member: Member) -> AsyncIterator[Bus]:
    """The open bus on this port, under whichever of its names. The last to leave closes it."""
    key = asyncio.get_running_loop(), await asyncio.to_thread(path.resolve)
    bus = _buses.setdefault(key, Bus(path, member.claim))
    for other in bus.members:
        if conflict := member.claim.conflict(other.claim):
            raise LinkLost(conflict)
    bus.members.append(member)
    try:
        await bus.open()
        yield bus
    finally:
        bus.members.remove(member)
        if not bus.members:
            del _buses[key]
            await bus.close()

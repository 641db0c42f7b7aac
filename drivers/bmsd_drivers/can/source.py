"""The `can` source: any bus that python-can opens."""

import asyncio
import errno
import threading
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, suppress

import can

from bmsd.cell.battery import Battery
from bmsd.driver import SourceSettings
from bmsd_drivers.can.bus import BusSettings, send_frame
from bmsd_drivers.can.signals import CanDecoder, CanMapping
from bmsd_drivers.channels import check_cell_count
from bmsd_drivers.link import Link, LinkLost

# In the id of an error frame (linux/can/error.h).
_BUS_OFF = 0x40
_MOST_FRAMES_AT_ONCE = 256
_MOST_QUEUED_FRAMES = 20_000
_POLL_S = 0.2


class CanSettings(BusSettings, CanMapping, SourceSettings):
    def create(self, battery: Battery) -> "CanLink":
        check_cell_count(len(self.cell_voltages_v), battery)
        return CanLink(self, CanDecoder(self, self.stale_after_s))


class CanLink(Link):
    def __init__(self, settings: CanSettings, decoder: CanDecoder) -> None:
        super().__init__(f"CAN bus {settings.channel}", decoder.counters)
        self.decoder = decoder
        self._settings = settings
        self._bus: can.BusABC | None = None
        self._greetings: Iterator[can.Message] = iter(())

    def begin_connections_with(self, frames: Iterator[can.Message]) -> None:
        """Each new connection takes the next frame."""
        self._greetings = frames

    def _greet(self) -> None:
        if (frame := next(self._greetings, None)) is not None:
            self.send(frame)

    def send(self, frame: can.Message) -> None:
        """Send without blocking. Raises OSError."""
        if self._bus is None:
            raise OSError(errno.ENOTCONN, "the CAN bus is not open")
        send_frame(self._bus, frame, timeout_s=0)

    async def _serve(self) -> None:
        options = {}
        # Elsewhere python-can filters by itself, and would also drop the error frames.
        if self._settings.interface == "socketcan":
            options["can_filters"] = [
                {"can_id": frame_id, "can_mask": 0x1FFFFFFF, "extended": extended}
                for frame_id, extended in self.decoder.frames
            ]
        try:
            self._bus = bus = await asyncio.to_thread(self._settings.open_bus, **options)
        except OSError as error:
            raise LinkLost(error.strerror) from None
        try:
            async with self._receiving(bus):
                # Many adapters report bus-off only by falling silent.
                bound = [key[0] for key, bindings in self.decoder.frames.items() if bindings]
                ids = " or ".join(f"{frame_id:#x}" for frame_id in bound[:3])
                await self._until_lost(2 * self._settings.stale_after_s, f"frame {ids}")
        finally:
            self._bus = None
            with suppress(Exception):
                await asyncio.to_thread(bus.shutdown)

    @asynccontextmanager
    async def _receiving(self, bus: can.BusABC) -> AsyncIterator[None]:
        loop = asyncio.get_running_loop()
        # Only SocketCAN promises that reading a ready descriptor never waits.
        if self._settings.interface == "socketcan":
            descriptor = bus.fileno()
            loop.add_reader(descriptor, self._guarded, lambda: self._take(_waiting_frames(bus)))
            try:
                yield
            finally:
                loop.remove_reader(descriptor)
            return
        reader = _ReaderThread(bus, lambda: self._guarded(lambda: self._take(reader.drain())))
        reader.start()
        try:
            yield
        finally:
            reader.stopping.set()
            await asyncio.to_thread(reader.join, 2 * _POLL_S)

    def _take(self, frames: list[can.Message]) -> None:
        now_s = time.monotonic()
        for frame in frames:
            if frame.is_error_frame:
                self.counters["error_frames"] += 1
                if frame.arbitration_id & _BUS_OFF:
                    raise LinkLost("bus-off; check the wiring, the termination and the bit rate")
                continue
            if (frame.arbitration_id, frame.is_extended_id) not in self.decoder.frames:
                continue
            # Stamps are wall-clock: they only space a backlog, between the last frame and now.
            age_s = frames[-1].timestamp - frame.timestamp
            self._heard_s = max(self._heard_s, now_s - max(age_s, 0.0))
            samples = self.decoder.feed(frame, self._heard_s)
            self._deliver(samples)
            if not samples and (lacking := self.decoder.joiner.lacking(self._heard_s)):
                self._complain(f"no valid reading for {lacking[0]}; check its signal and range")


def _waiting_frames(bus: can.BusABC) -> list[can.Message]:
    frames: list[can.Message] = []
    try:
        while len(frames) < _MOST_FRAMES_AT_ONCE and (frame := bus.recv(0)) is not None:
            frames.append(frame)
    except Exception as error:
        raise LinkLost(error) from None
    return frames


class _ReaderThread(threading.Thread):
    """For a bus that the event loop cannot watch. A full queue drops its oldest frames."""

    def __init__(self, bus: can.BusABC, on_frames: Callable[[], None]) -> None:
        super().__init__(name="can", daemon=True)
        self.stopping = threading.Event()
        self._bus = bus
        self._loop = asyncio.get_running_loop()
        self._on_frames = on_frames
        self._frames: deque[can.Message] = deque(maxlen=_MOST_QUEUED_FRAMES)
        self._error: Exception | None = None
        self._has_called = False

    def run(self) -> None:
        while not self.stopping.is_set() and self._error is None:
            try:
                if (frame := self._bus.recv(_POLL_S)) is None:
                    continue
                self._frames.append(frame)
            except Exception as error:
                self._error = error
            if not self._has_called and not self.stopping.is_set():
                self._has_called = True
                self._loop.call_soon_threadsafe(self._on_frames)

    def drain(self) -> list[can.Message]:
        self._has_called = False
        if self._error is not None:
            raise LinkLost(self._error)
        return [self._frames.popleft() for _ in range(len(self._frames))]

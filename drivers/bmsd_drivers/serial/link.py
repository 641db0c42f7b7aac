"""A serial port on the event loop, for any decoder of bytes."""

import asyncio
import errno
import os
import termios
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Protocol

import serial

from bmsd.sample import Sample
from bmsd_drivers.link import Link, LinkLost
from bmsd_drivers.serial.names import stable_name

# Longer than a USB adapter holds bytes back (16 ms), so no line was under way.
_QUIET_S = 0.05
_SHORTEST_SILENCE_S = 30.0
_READ_BYTES = 4096
_MOST_READS = 4
_REMEDIES = {
    errno.ENOENT: "no such port; plug it in, or look in /dev/serial/by-id",
    errno.EACCES: "permission denied; add the user to the group dialout",
    errno.EAGAIN: "in use by another program, perhaps the bmsd service",
}


class ByteDecoder(Protocol):
    counters: Counter[str]
    complaint: str
    """What was wrong with the last input counted as `garbled`."""

    def restart(self, at_start: bool) -> None:
        """Forget partial input. `at_start` says that the next byte begins a record."""

    def feed(self, data: bytes, now_s: float | None) -> list[Sample]:
        """Decode bytes that arrived at `now_s`, which is None for a capture."""

    def finish(self) -> list[Sample]:
        """What can be saved of a record that the end of a capture cut short."""


def open_port(path: Path, baud: int, exclusive: bool) -> serial.Serial:
    """Raises OSError."""
    try:
        return serial.Serial(
            str(path), baud, timeout=0, write_timeout=1, exclusive=exclusive or None
        )
    except (OSError, termios.error, ValueError) as error:
        code = getattr(error, "errno", None) or errno.EIO
        raise OSError(code, _REMEDIES.get(code, str(error)), str(path)) from None


class SerialLink(Link):
    def __init__(self, path: Path, baud: int, decoder: ByteDecoder, stale_after_s: float) -> None:
        super().__init__(f"serial port {path}", decoder.counters)
        self._path = path
        self._baud = baud
        self._decoder = decoder
        self._silence_s = max(_SHORTEST_SILENCE_S, 4 * stale_after_s)
        self._descriptor: int | None = None
        self._greeting = b""

    def begin_connections_with(self, line: bytes) -> None:
        self._greeting = line

    def _greet(self) -> None:
        if self._greeting:
            self.send(self._greeting)

    def send(self, line: bytes) -> None:
        """Write without blocking. Raises OSError."""
        descriptor = self._descriptor
        if descriptor is None:
            raise OSError(errno.ENOTCONN, "the serial port is not open")
        with suppress(BlockingIOError):
            if os.write(descriptor, line) == len(line):
                return
        # Old commands must not reach the device late; the line end closes a cut one.
        with suppress(termios.error):
            termios.tcflush(descriptor, termios.TCOFLUSH)
        os.write(descriptor, b"\n")
        raise OSError(errno.ENOBUFS, "the device does not read its serial port")

    async def _serve(self) -> None:
        try:
            port = await asyncio.to_thread(self._open)
        except OSError as error:
            raise LinkLost(error.strerror) from None
        loop = asyncio.get_running_loop()
        self._descriptor = descriptor = port.fileno()
        try:
            await self._begin(port)
            loop.add_reader(descriptor, self._guarded, lambda: self._read(descriptor))
            await self._until_lost(self._silence_s, "data")
        finally:
            self._descriptor = None
            loop.remove_reader(descriptor)
            # Closing waits for unsent bytes.
            with suppress(OSError):
                await asyncio.to_thread(port.close)

    def _open(self) -> serial.Serial:
        port = open_port(self._path, self._baud, exclusive=True)
        self._path = stable_name(self._path, drives_charger=bool(self._greeting))
        return port

    async def _begin(self, port: serial.Serial) -> None:
        await asyncio.sleep(_QUIET_S)
        try:
            self._decoder.restart(at_start=port.in_waiting == 0)
        except OSError as error:
            raise LinkLost(error.strerror) from None

    def _read(self, descriptor: int) -> None:
        data = read_waiting(descriptor)
        self._heard_s = time.monotonic()
        garbled = self.counters["garbled"]
        samples = self._decoder.feed(data, self._heard_s)
        if self.counters["garbled"] > garbled:
            self._complain(self._decoder.complaint)
        self._deliver(samples)


def read_waiting(descriptor: int) -> bytes:
    try:
        data = chunk = os.read(descriptor, _READ_BYTES)
    except BlockingIOError:
        return b""
    except OSError as error:
        raise LinkLost(f"unplugged ({error.strerror})") from None
    if not data:
        raise LinkLost("unplugged")
    # A backlog is timed best as a whole. An error here shows again on the next call.
    with suppress(OSError):
        while len(chunk) >= _READ_BYTES - 1 and len(data) < _MOST_READS * _READ_BYTES:
            chunk = os.read(descriptor, _READ_BYTES)
            data += chunk
    return data

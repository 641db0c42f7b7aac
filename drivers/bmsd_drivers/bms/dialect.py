"""What the polling link needs to know of a protocol."""

import re
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bmsd.sample import BmsView

LONGEST_FRAME_BYTES = 4200

Replies = Mapping[int, Sequence[bytes]]
"""For each command, the bodies of its reply's frames, in order."""


@dataclass(frozen=True)
class Frame:
    """A request or a reply whose length and checksum are right."""

    size: int
    is_request: bool = False
    address: int | None = None
    """None where the frame does not say, like `command`."""
    command: int | None = None
    # A JK's holds its password.
    body: bytes = field(default=b"", repr=False)
    part: int = 0
    """Its number, in a reply of several frames."""
    is_refusal: bool = False


class Reading(NamedTuple):
    current_a: float
    voltage_v: float
    temperatures_c: Sequence[float]
    """Of the cells' probes alone."""
    cell_voltages_v: Sequence[float]
    bms: BmsView
    direction: int = 0
    """1 or −1, where the BMS says apart from the current that it charges or discharges."""


class Unusable(ValueError):
    """A sound frame that holds no reading. The message names the cause, never the bytes."""


class Command(NamedTuple):
    code: int
    every_s: float = 0.0
    """For settings, which need not be read in every round."""
    frames: Callable[[Replies], int] = lambda replies: 1
    """How many frames make its reply, as far as the earlier replies tell."""
    fits: Callable[[bytes], bool] = lambda body: True
    """Whether a body can be its reply, where replies do not name their command."""


class Framing(NamedTuple):
    start: re.Pattern[bytes]
    """Matches wherever a frame may begin."""
    parse: Callable[[bytes], Frame | None]
    """The whole, sound frame that these bytes begin with."""

    def split(self, data: bytes) -> tuple[list[tuple[Frame, bytes]], int, bytes]:
        """The frames with their bytes, the count of stray bytes before them, and the rest.

        Every start is tried, so a cut frame or a false length holds no later frame back.
        """
        frames, strays, done, at = [], 0, 0, 0
        while match := self.start.search(data, at):
            at = match.start()
            if frame := self.parse(data[at : at + LONGEST_FRAME_BYTES]):
                frames.append((frame, data[at : at + frame.size]))
                # An RS485 driver that switches over often leaves a zero on the line.
                strays += len(data[done:at].strip(b"\0"))
                done = at = at + frame.size
            else:
                at += 1
        return frames, strays, data[done:][-LONGEST_FRAME_BYTES:]


@dataclass(frozen=True)
class Dialect:
    name: str
    """That of the driver."""
    framing: Framing
    request: Callable[[int, int], bytes]
    """From the address and the command."""
    decode: Callable[[Replies], Reading]
    commands: tuple[Command, ...]
    """In the order asked. The last gives the current; the others may go unanswered."""
    bauds: tuple[int, ...]
    addresses: tuple[int, ...] = (0,)
    """The factory's comes first."""
    pause_s: float = 0.05
    """Quiet on the line before each request."""
    timeout_s: float = 1.0
    master_address: int | None = None
    """A pack with this address polls the others, and sends its own readings unasked."""
    answers_as: Mapping[int, int] = field(default_factory=dict)
    """Addresses whose replies carry a known other one."""
    may_answer_as_other: bool = False
    """A reply may carry any address."""

    def read(self, replies: Replies) -> Reading:
        """Raises Unusable."""
        try:
            reading = self.decode(replies)
        except (struct.error, LookupError):
            raise Unusable("the reply is too short for this protocol") from None
        if reading.voltage_v <= 0:
            raise Unusable("the BMS reports a pack of 0 V; check its sense wires")
        return reading


def body_of(replies: Replies, command: int) -> bytes:
    """Of a reply that has one frame; empty if there is none."""
    return next(iter(replies.get(command, ())), b"")


def words(data: bytes, at: int, count: int) -> tuple[int, ...]:
    """Unsigned, big-endian."""
    return struct.unpack_from(f">{count}H", data, at)

"""Finds the protocol, speed and address of the BMSes on a port, with requests that only read."""

import select
import time
from collections.abc import Callable, Iterator
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import serial

from bmsd.errors import UserError
from bmsd.settings import Table
from bmsd_drivers.bms.bus import ECHO_WITHIN_S, LISTEN_S
from bmsd_drivers.bms.dialect import Dialect, Frame, Reading, Unusable
from bmsd_drivers.bms.protocols import daly, jbd, jk, jk_pb, pace, pylontech, seplos
from bmsd_drivers.link import LinkLost
from bmsd_drivers.serial import vedirect
from bmsd_drivers.serial.link import open_port, read_waiting

DIALECTS = tuple(module.DIALECT for module in (jbd, daly, jk, jk_pb, seplos, pylontech, pace))
_BAUDS = (115_200, 9600, vedirect.BAUD)
# A reply must begin this soon; the factory's addresses, tried first, get longer.
_PATIENCE_S, _FACTORY_PATIENCE_S = 0.25, 0.6
_LONGEST_REPLY_S = 3.0
_MASTER_CYCLE_S = 8.0


class Found(NamedTuple):
    driver: str
    baud: int | None = None
    address: int | None = None
    reading: Reading | None = None

    def keys(self) -> Table:
        """For `[source]`, beside the port."""
        keys = {"driver": self.driver, "baud": self.baud, "address": self.address}
        return {key: value for key, value in keys.items() if value is not None}


class _Attempt(NamedTuple):
    dialect: Dialect
    baud: int
    address: int

    @property
    def request(self) -> bytes:
        return self.dialect.request(self.address, self.dialect.commands[-1].code)


def search(path: Path, show: Callable[[str], None], all_packs: bool = True) -> list[Found]:
    """Blocks for up to a minute. Beside another master it only listens. Raises UserError."""
    try:
        with open_port(path, _BAUDS[0], exclusive=True) as port:
            overheard = _overhear(port, show)
            return _ask_around(port, show, all_packs) if overheard is None else overheard
    except OSError as error:
        raise UserError(f"{path}: {error.strerror or error}") from None
    except LinkLost as error:
        raise UserError(f"{path}: {error}") from None


def _overhear(port: serial.Serial, show: Callable[[str], None]) -> list[Found] | None:
    """None where nobody else talks."""
    for baud in _BAUDS:
        port.baudrate = baud
        data = _listen(port, LISTEN_S)
        if not data:
            break
        if baud == vedirect.BAUD and vedirect.BLOCK_END in data:
            return [Found("vedirect")]
        if any(dialect.framing.split(data)[0] for dialect in DIALECTS):
            show(f"Another master polls this bus at {baud} baud, so bmsd only listens.")
            return _packs_in(data + _listen(port, _MASTER_CYCLE_S), baud)
    return None


def _ask_around(port: serial.Serial, show: Callable[[str], None], all_packs: bool) -> list[Found]:
    found: list[Found] = []
    asked: set[tuple[bytes, int]] = set()
    sent_s: dict[bytes, float] = {}
    for rank, attempts in enumerate(_attempts()):
        if rank == 1:
            show("Trying the other addresses." if found else "Nothing at a factory address.")
        for attempt in attempts:
            dialect, baud, _ = attempt
            is_ruled_out = found and (dialect.name, baud) != found[0][:2]
            if is_ruled_out or (attempt.request, baud) in asked:
                continue
            asked.add((attempt.request, baud))
            sent_s[attempt.request] = now_s = time.monotonic()
            echoes = {request for request, at_s in sent_s.items() if now_s - at_s < ECHO_WITHIN_S}
            data = _ask(port, attempt, _PATIENCE_S if rank else _FACTORY_PATIENCE_S)
            if _has_other_master(data, echoes):
                show(f"Another master polls this bus at {baud} baud, so bmsd only listens.")
                return _packs_in(data + _listen(port, _MASTER_CYCLE_S), baud)
            for pack in _packs_in(data, baud, attempt.address):
                if not any(_is_same_pack(pack, earlier) for earlier in found):
                    found.append(pack)
            if found and (not all_packs or found[0].address is None):
                return found
    return found


def _attempts() -> Iterator[list[_Attempt]]:
    """Every protocol's factory address, then every protocol's next one, and so on."""
    for addresses in zip_longest(*(dialect.addresses for dialect in DIALECTS)):
        yield [
            _Attempt(dialect, baud, address)
            for dialect, address in zip(DIALECTS, addresses, strict=True)
            for baud in dialect.bauds
            if address is not None and address != dialect.master_address
        ]


def _ask(port: serial.Serial, attempt: _Attempt, patience_s: float) -> bytes:
    port.baudrate = attempt.baud
    time.sleep(attempt.dialect.pause_s)
    port.write(attempt.request)
    data, end_s = b"", time.monotonic() + _LONGEST_REPLY_S
    while time.monotonic() < end_s and select.select([port], [], [], patience_s)[0]:
        data += read_waiting(port.fileno())
        if any(not frame.is_request for frame, _ in attempt.dialect.framing.split(data)[0]):
            break
    return data


def _listen(port: serial.Serial, duration_s: float) -> bytes:
    data, end_s = b"", time.monotonic() + duration_s
    while (left_s := end_s - time.monotonic()) > 0 and select.select([port], [], [], left_s)[0]:
        data += read_waiting(port.fileno())
    return data


def _has_other_master(data: bytes, echoes: set[bytes]) -> bool:
    return any(
        raw not in echoes
        if frame.is_request
        else frame.address is not None and frame.address == dialect.master_address
        for dialect in DIALECTS
        for frame, raw in dialect.framing.split(data)[0]
    )


def _packs_in(data: bytes, baud: int, asked: int | None = None) -> list[Found]:
    """Every protocol is tried on the bytes, since some answer each other's requests."""
    packs: dict[tuple[str, int | None], Found] = {}
    for dialect in DIALECTS:
        for frame, _ in dialect.framing.split(data)[0]:
            if pack := _pack(dialect, frame, baud, asked):
                packs[pack.driver, pack.address] = pack
    return sorted(packs.values(), key=lambda pack: pack.address or 0)


def _pack(dialect: Dialect, frame: Frame, baud: int, asked: int | None) -> Found | None:
    main = dialect.commands[-1]
    if frame.is_request or frame.is_refusal or frame.command not in (None, main.code):
        return None
    address = frame.address
    is_alias = asked is not None and dialect.answers_as.get(asked) == address
    if address is not None and asked is not None and (is_alias or dialect.may_answer_as_other):
        address = asked
    if address not in (None, *dialect.addresses) or not main.fits(frame.body):
        return None
    try:
        return Found(dialect.name, baud, address, dialect.read({main.code: [frame.body]}))
    except Unusable:
        # The frame alone tells the protocol, unless others share its framing.
        return None if frame.command is None else Found(dialect.name, baud, address)


def _is_same_pack(one: Found, other: Found) -> bool:
    aliases = next(dialect for dialect in DIALECTS if dialect.name == one.driver).answers_as
    return one.address == other.address or any(
        {one.address, other.address} == set(pair) for pair in aliases.items()
    )

"""Made-up BMSes on a pseudo-terminal. They share no code with the drivers.

with MadeUpBus(folder, MadeUpPack("pace", address=1), MadeUpPack("pace", address=2)) as bus:
    ...  # a source with port = bus.port; a pack's fields may be changed at any time
"""

import os
import select
import struct
import termios
import threading
import time
import tty
from dataclasses import dataclass, field

DRIVERS = ("jk", "jk-pb", "jbd", "daly", "seplos", "pace", "pylontech")
FACTORY = {
    "jk": (115_200, None),
    "jk-pb": (115_200, 1),
    "jbd": (9600, None),
    "daly": (9600, 0x40),
    "seplos": (19_200, 0),
    "pace": (9600, 1),
    "pylontech": (115_200, 2),
}
PASSWORD = b"hunter2pin"


@dataclass
class MadeUpPack:
    driver: str
    address: int | None = None
    baud: int | None = None
    current_a: float = -12.3
    cells_v: tuple = (3.3,) * 15 + (3.4,)
    probes_c: tuple = (18.0, 20.0)
    """On the cells. Protocols with four probes send each twice."""
    mosfet_c: float = 61.0
    ambient_c: float = 3.0
    soc: float = 0.62
    allows_charge: bool = True
    allows_discharge: bool = True
    cell_is_high: bool = False
    """Raises the over-voltage trip."""
    limits: tuple = (55.2, 50.0, 100.0)
    sign: int = 1
    """−1 for a Daly that sends its current reversed."""
    refuses: set = field(default_factory=set)
    ignores: set = field(default_factory=set)
    delay_s: dict = field(default_factory=dict)
    """By command."""
    is_on: bool = True

    def __post_init__(self):
        baud, address = FACTORY[self.driver]
        self.baud = self.baud or baud
        self.address = address if self.address is None else self.address

    @property
    def voltage_v(self):
        return sum(self.cells_v)

    @property
    def cells_mv(self):
        return [round(1000 * cell_v) for cell_v in self.cells_v]

    def request(self, command):
        """As another master would send it."""
        return _PROTOCOLS[self.driver][0](self, command)

    def reply(self, command):
        return _PROTOCOLS[self.driver][1](self, command)

    @property
    def commands(self):
        """All that it answers; the last gives the current."""
        return _PROTOCOLS[self.driver][2]


class MadeUpBus:
    """A pack answers the very bytes of its own requests, and only at its own speed."""

    def __init__(self, folder, *packs, echo=False, chunk_bytes=None, is_plugged=True):
        self.packs = list(packs)
        self.port = folder / "rs485"
        self.echo = echo
        self.chunk_bytes = chunk_bytes
        self.received = bytearray()
        self.answered = []
        """The address and the command of each request that a pack understood."""
        self._thread = None
        if is_plugged:
            self.plug()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.unplug()

    def plug(self):
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        self.port.symlink_to(os.ttyname(self._far))
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def unplug(self):
        if self._thread:
            self._closing.set()
            self._thread.join()
            self._thread = None
            self.port.unlink()
            os.close(self._near)
            os.close(self._far)

    def send(self, data):
        size = self.chunk_bytes or len(data) or 1
        for at in range(0, len(data), size):
            os.write(self._near, data[at : at + size])
            if self.chunk_bytes:
                time.sleep(0.002)

    def master_polls(self, pack):
        """One round of another master. A JK at address 0 is that master, and is not asked."""
        for command in pack.commands:
            is_master = pack.driver == "jk-pb" and pack.address == 0
            self.send((b"" if is_master else pack.request(command)) + pack.reply(command))

    def _serve(self):
        waiting, due = b"", []
        while not self._closing.is_set():
            if select.select([self._near], [], [], 0.01)[0]:
                data = os.read(self._near, 4096)
                self.received += data
                if self.echo:
                    self.send(data)
                waiting = (waiting + data)[-64:]
                if replies := list(self._replies(waiting)):
                    waiting, due = b"", sorted(due + replies)
            while due and due[0][0] <= time.monotonic():
                _, baud, reply = due.pop(0)
                self.send(reply if self._has_speed(baud) else b"\xff" * 8)

    def _has_speed(self, baud):
        return termios.tcgetattr(self._far)[4] == getattr(termios, f"B{baud}")

    def _replies(self, waiting):
        for pack in self.packs:
            for command in pack.commands:
                is_heard = pack.is_on and self._has_speed(pack.baud)
                if is_heard and waiting.endswith(pack.request(command)):
                    self.answered.append((pack.address, command))
                    if command not in pack.ignores:
                        due_s = time.monotonic() + pack.delay_s.get(command, 0)
                        yield due_s, pack.baud, pack.reply(command)


def _jk_request(pack, command):
    return bytes.fromhex("4e5700130000000006030000000000006800000129")


def _jk_reply(pack, command):
    def degrees(value_c):
        return round(value_c if value_c >= 0 else 100 - value_c)

    cells = b"".join(struct.pack(">BH", n, mv) for n, mv in enumerate(pack.cells_mv, 1))
    words = {
        0x80: degrees(pack.mosfet_c),
        0x81: degrees(pack.probes_c[0]),
        0x82: degrees(pack.probes_c[1]),
        0x83: round(100 * pack.voltage_v),
        0x84: round(100 * abs(pack.current_a)) + 0x8000 * (pack.current_a > 0),
        0x8B: 1024 * pack.cell_is_high,
        0x8C: pack.allows_charge + 2 * pack.allows_discharge,
        0x97: round(pack.limits[2]),
        0x99: round(pack.limits[1]),
    }
    body = bytes([0x79, len(cells)]) + cells + bytes([0x85, round(100 * pack.soc)])
    body += b"".join(struct.pack(">BH", *item) for item in words.items())
    body += b"\xb2" + PASSWORD + b"\xc0\x01"
    frame = b"NW" + struct.pack(">H4x3B", len(body) + 18, 6, 0, 1) + body + b"\0\0\0\0\x68"
    return frame + struct.pack(">I", sum(frame) % 65536)


def modbus(message):
    crc = 0xFFFF
    for bit in (byte >> n & 1 for byte in message for n in range(8)):
        crc = (crc >> 1) ^ 0xA001 if (crc ^ bit) & 1 else crc >> 1
    return message + struct.pack("<H", crc)


def _jk_pb_request(pack, command):
    return modbus(bytes([pack.address, 0x10, 0x16, command, 0, 1, 2, 0, 0]))


def _jk_pb_reply(pack, command):
    body = bytearray(b"\x55\xaa\xeb\x90" + bytes([2 if command == 0x20 else 1]) + bytes(294))
    count = len(pack.cells_v)
    probes = [round(10 * value_c) for value_c in pack.probes_c]
    if command == 0x20:
        fields = [
            (6, f"{count}H", *pack.cells_mv),
            (70, "I", 2**count - 1),
            (144, "h", round(10 * pack.mosfet_c)),
            (150, "I", sum(pack.cells_mv)),
            (158, "i2h", round(1000 * pack.current_a), *probes),
            (166, "I", 2**19 + 16 * pack.cell_is_high),
            (173, "B", round(100 * pack.soc)),
            (198, "2B", pack.allows_charge, pack.allows_discharge),
            (254, "3h", round(10 * pack.mosfet_c), *probes),
        ]
    else:
        values = (pack.limits[0] / count, *pack.limits[1:])
        fields = [(at, "I", round(1000 * v)) for at, v in zip((38, 50, 62), values, strict=True)]
    for at, layout, *values in fields:
        struct.pack_into("<" + layout, body, at, *values)
    acknowledgement = modbus(bytes([pack.address, 0x10, 0x16, command, 0, 1]))
    return bytes(body) + bytes([sum(body) % 256, 0]) + acknowledgement + b"\0"


def _jbd_request(pack, command):
    return bytes.fromhex({3: "dda50300fffd77", 4: "dda50400fffc77"}[command])


def _jbd_reply(pack, command):
    data = struct.pack(f">{len(pack.cells_v)}H", *pack.cells_mv)
    if command == 3:
        data = struct.pack(
            f">Hh12xHx4B{len(pack.probes_c)}H",
            round(100 * pack.voltage_v),
            round(100 * pack.current_a),
            pack.cell_is_high,
            round(100 * pack.soc),
            pack.allows_charge + 2 * pack.allows_discharge,
            len(pack.cells_v),
            len(pack.probes_c),
            *(round(2731 + 10 * value_c) for value_c in pack.probes_c),
        )
    summed = b"\x80\0" if command in pack.refuses else bytes([0, len(data)]) + data
    return bytes([0xDD, command]) + summed + struct.pack(">HB", 65536 - sum(summed), 0x77)


def _daly_frame(sender, command, data):
    frame = bytes([0xA5, sender, command, 8]) + data.ljust(8, b"\0")
    return frame + bytes([sum(frame) % 256])


def _daly_request(pack, command):
    return _daly_frame(pack.address, command, b"")


def _daly_reply(pack, command):
    state = 1 if pack.current_a > 0 else 2 if pack.current_a < 0 else 0
    current = round(30_000 - 10 * pack.sign * pack.current_a)
    # Like real ones, it sends all 16 frames, with stale data beyond the last cell.
    cells = [*pack.cells_mv, *[1234] * 48]
    parts = {
        0x90: [struct.pack(">H2xHH", round(10 * pack.voltage_v), current, round(1000 * pack.soc))],
        0x93: [bytes([state, pack.allows_charge, pack.allows_discharge])],
        0x94: [bytes([len(pack.cells_v), len(pack.probes_c)])],
        0x95: [struct.pack(">B3H", n + 1, *cells[3 * n : 3 * n + 3]) for n in range(16)],
        0x96: [bytes([1, *(round(40 + value_c) for value_c in pack.probes_c), 99]), b"\x02"],
        0x98: [bytes([3 * pack.cell_is_high])],
    }[command]
    board = 1 if pack.address == 0x80 else pack.address - 0x3F
    return b"".join(_daly_frame(board, command, part) for part in parts)


def text_frame(version, address, code, info):
    length = 2 * len(info)
    check = -(length + (length >> 4) + (length >> 8)) % 16
    text = (struct.pack(">4BH", version, address, 0x46, code, check << 12 | length) + info).hex()
    return f"~{text.upper()}{-sum(text.upper().encode()) % 65536:04X}\r".encode()


def _text_request(pack, command):
    version = 0x25 if pack.driver == "pace" else 0x20
    return text_frame(version, pack.address, command, bytes([pack.address]))


def _text_reply(pack, command):
    version = 0x25 if pack.driver == "pace" else 0x20
    if command in pack.refuses:
        return text_frame(version, pack.address, 4, b"")
    info = {0x42: _analog, 0x44: _status, 0x92: _limits}[command](pack)
    return text_frame(version, pack.address, 0, info)


def _text_probes_c(pack):
    cells_c = pack.probes_c * 2
    return {
        "seplos": (*cells_c, pack.ambient_c, pack.mosfet_c),
        "pace": (*cells_c, pack.mosfet_c, pack.ambient_c),
        "pylontech": (pack.ambient_c, *cells_c, pack.mosfet_c),
    }[pack.driver]


def _analog(pack):
    zero = 2730 if pack.driver == "pace" else 2731
    probes = [round(zero + 10 * value_c) for value_c in _text_probes_c(pack)]
    info = bytes([0, pack.address])
    for values in (pack.cells_mv, probes):
        info += struct.pack(f">B{len(values)}H", len(values), *values)
    current = round(pack.current_a * (10 if pack.driver == "pylontech" else 100))
    voltage = round(pack.voltage_v * (100 if pack.driver == "seplos" else 1000))
    tail = [50_000, round(1000 * pack.soc), *[0] * 8] if pack.driver == "seplos" else [50_000, 7]
    remaining = round(50_000 * pack.soc)
    return info + struct.pack(f">hHHB{len(tail)}H", current, voltage, remaining, len(tail), *tail)


def _status(pack):
    charge, discharge, high = pack.allows_charge, pack.allows_discharge, pack.cell_is_high
    tail = {
        "seplos": [0, 0, 20, 0, 3 * high, 0, 0, 0, 0, discharge + 2 * charge, *[0] * 13],
        "pace": [0, 0, 0, high, 0x80, 2 * charge + 4 * discharge, *[0] * 6],
        "pylontech": [0, 0, 0, high, 2 * charge + 4 * discharge, 0, 0, 0],
    }[pack.driver]
    count = len(pack.cells_v)
    return bytes([0, pack.address, count, 2 * high, *[0] * (count - 1), 6, *[0] * 6, *tail])


def _limits(pack):
    volts, charge_a, discharge_a = pack.limits
    flags = 0x80 * pack.allows_charge + 0x40 * pack.allows_discharge
    values = round(1000 * volts), 45_000, round(10 * charge_a), round(-10 * discharge_a)
    return struct.pack(">BHHhhB", pack.address, *values, flags)


_PROTOCOLS = {
    "jk": (_jk_request, _jk_reply, (6,)),
    "jk-pb": (_jk_pb_request, _jk_pb_reply, (0x1E, 0x20)),
    "jbd": (_jbd_request, _jbd_reply, (4, 3)),
    "daly": (_daly_request, _daly_reply, (0x94, 0x95, 0x96, 0x98, 0x93, 0x90)),
    "seplos": (_text_request, _text_reply, (0x44, 0x42)),
    "pace": (_text_request, _text_reply, (0x44, 0x42)),
    "pylontech": (_text_request, _text_reply, (0x92, 0x44, 0x42)),
}

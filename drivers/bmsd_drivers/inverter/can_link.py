"""Sends an inverter its frames on any bus that python-can opens, from a thread of its own."""

import asyncio
import logging
import math
import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import ClassVar, NoReturn, Self

import can

from bmsd.cell.battery import Battery
from bmsd.charging.inverter.status import InverterStatus, Telemetry
from bmsd.driver import InverterLinkSettings, SourceSettings
from bmsd.errors import require
from bmsd_drivers.can.bus import BusSettings, send_frame
from bmsd_drivers.inverter import frames
from bmsd_drivers.inverter.frames import Frames

log = logging.getLogger(__name__)

Encode = Callable[[InverterStatus, Telemetry], Frames]
# SocketCAN queues only ten frames, and some inverters drop those that come in a burst.
_FRAME_SPACING_S = 0.01
_SEND_TIMEOUT_S = 0.2
_RETRY_S = 1.0
_CONNECTED_FOR_S = 3.0
_FAREWELL_S = 1.0
_LONGEST_LISTEN_S = 0.2


class _CanInverterSettings(BusSettings, InverterLinkSettings):
    encode: ClassVar[Encode]

    @property
    def is_virtual(self) -> bool:
        return self.interface == "virtual"

    def create(self, name: str) -> "CanSender":
        return CanSender(self, type(self).encode)

    def describe(self, name: str) -> str:
        return "a virtual bus, which reaches no inverter" if self.is_virtual else self.bus_name

    def check_beside(self, source: SourceSettings, battery: Battery) -> None:
        require(
            battery.max_v <= frames.HIGHEST_V,
            f"this protocol is for batteries of up to {frames.HIGHEST_V:g} V",
        )
        if isinstance(source, BusSettings) and source.bus_name == self.bus_name:
            # Imported here, because cantools is large and only a CAN source needs it.
            from bmsd_drivers.can.source import CanLink

            link = source.create(battery)
            ids = link.decoder.frames if isinstance(link, CanLink) else ()
            require(
                not any(not is_extended and 0x351 <= id_ <= 0x379 for id_, is_extended in ids),
                f"the battery sends the same frames on {self.channel}; give the inverter a bus"
                " of its own",
            )

    def for_trial(self, name: str) -> Self:
        channel = str(self.channel)
        require(
            self.interface in ("virtual", "udp_multicast")
            or channel.startswith("vcan")
            or Path(channel.partition("@")[0]).resolve().is_relative_to("/dev/pts"),
            "a replayed or simulated battery must not steer a real inverter;"
            ' set interface = "virtual", or use a vcan channel',
        )
        return self


class PylontechSettings(_CanInverterSettings):
    can_force_charge: ClassVar[bool] = True
    encode = frames.pylontech


class SmaSettings(_CanInverterSettings):
    encode = frames.sma


class VictronSettings(_CanInverterSettings):
    encode = frames.victron


class CanSender:
    """It sends each set of frames once: a daemon that hangs must fall silent."""

    def __init__(self, settings: BusSettings, encode: Encode) -> None:
        self.counters: Counter[str] = Counter()
        self._settings = settings
        self._encode = encode
        self._waiting: Frames | None = None
        self._is_closing = False
        self._changed = threading.Condition()
        self._sent_at_s = -math.inf
        self._sent_limits: list[bytes] = []
        self._complaint: str | None = None
        # A daemon thread, so that a hung adapter cannot keep the process from ending.
        self._thread = threading.Thread(target=self._keep_sending, name="inverter", daemon=True)

    @property
    def connected(self) -> bool:
        return time.monotonic() - self._sent_at_s < _CONNECTED_FOR_S

    def send(self, status: InverterStatus, readings: Telemetry) -> None:
        with self._changed:
            self._waiting = self._encode(status, readings)
            self._changed.notify()

    async def run(self) -> NoReturn:
        self._thread.start()
        while True:
            await asyncio.Event().wait()

    async def close(self) -> None:
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        if self._thread.is_alive():
            await asyncio.to_thread(self._thread.join, _FAREWELL_S)

    def _keep_sending(self) -> None:
        while not self._is_closing:
            try:
                bus = self._settings.open_bus()
                try:
                    while frame_set := self._next():
                        self._send_set(bus, frame_set)
                finally:
                    with suppress(Exception):
                        bus.shutdown()
            # Each vendor's backend raises its own.
            except Exception as error:
                self._sent_at_s = -math.inf
                self.counters["inverter_errors"] += 1
                self._complain(getattr(error, "strerror", None) or str(error))
                with self._changed:
                    self._changed.wait_for(lambda: self._is_closing, _RETRY_S)

    def _next(self) -> Frames | None:
        """The newest set; None once closing and all is sent."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._is_closing)
            frame_set, self._waiting = self._waiting, None
        return frame_set

    def _send_set(self, bus: can.BusABC, frame_set: Frames) -> None:
        self._sent_limits = [*self._sent_limits[-2:], frame_set[frames.LIMITS_ID]]
        for frame_id, data in frame_set.items():
            frame = can.Message(arbitration_id=frame_id, is_extended_id=False, data=data)
            send_frame(bus, frame, _SEND_TIMEOUT_S)
            time.sleep(_FRAME_SPACING_S)
        self._sent_at_s = time.monotonic()
        self.counters["inverter_updates"] += 1
        self._listen(bus)
        if self._complaint:
            self._complaint = None
            log.info("the inverter's CAN bus works again")

    def _listen(self, bus: can.BusABC) -> None:
        """Nothing waits for a reply, which some inverters never send."""
        until_s = time.monotonic() + _LONGEST_LISTEN_S
        while time.monotonic() < until_s and (frame := bus.recv(_FRAME_SPACING_S)) is not None:
            if frame.is_extended_id or frame.is_error_frame:
                continue
            if frame.arbitration_id == frames.REPLY_ID:
                self.counters["inverter_replies"] += 1
            elif frame.arbitration_id == frames.LIMITS_ID and frame.data not in self._sent_limits:
                self.counters["inverter_foreign_limits"] += 1
                if self.counters["inverter_foreign_limits"] == 1:
                    log.warning("another battery sends limits on the inverter's bus; unplug it")

    def _complain(self, cause: str) -> None:
        if cause != self._complaint:
            self._complaint = cause
            where = self._settings.channel
            log.warning("the inverter's CAN bus %s: %s; trying again until it works", where, cause)

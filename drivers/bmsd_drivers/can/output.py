"""The `can` output: a duty frame on the bus that brings the samples."""

import itertools
import time
from typing import ClassVar

import can
from pydantic import Field

from bmsd.driver import OutputSettings, Source, SourceSettings
from bmsd.errors import UserError
from bmsd_drivers.can.bus import send_frame
from bmsd_drivers.can.source import CanLink, CanSettings
from bmsd_drivers.serial.lines import checksum
from bmsd_drivers.shared_output import SharedOutput, parts_per_million

_NEEDS_CAN = '[charger] driver "can" shares the bus of [source] driver "can"; use both'
_FORMAT_VERSION = 1
_LAST_STANDARD_ID = 0x7FF
_OFF_FRAMES = 3
_OFF_SPACING_S = 0.02


def duty_frame(can_id: int, duty: float, counter: int) -> can.Message:
    """Parts per million (4 bytes, little-endian), counter, version, 0, XOR of those seven."""
    body = parts_per_million(duty).to_bytes(4, "little") + bytes(
        [counter % 256, _FORMAT_VERSION, 0]
    )
    return can.Message(
        arbitration_id=can_id,
        is_extended_id=can_id > _LAST_STANDARD_ID,
        data=body + bytes([checksum(body)]),
    )


class CanOutputSettings(OutputSettings):
    needs_source: ClassVar[str | None] = "can"

    can_id: int = Field(0x620, ge=0, le=0x1FFFFFFF)
    """The duty frame's id, which nothing else on the bus may use; above 0x7FF it is extended."""

    def create(self, source: Source) -> SharedOutput:
        if not isinstance(source, CanLink):
            raise UserError(_NEEDS_CAN)
        if (self.can_id, self.can_id > _LAST_STANDARD_ID) in source.decoder.frames:
            raise UserError(f"[charger] can_id {self.can_id:#x} carries readings; choose another")
        counter = itertools.count()
        source.begin_connections_with(duty_frame(self.can_id, 0.0, count) for count in counter)
        return SharedOutput(
            source, lambda duty: source.send(duty_frame(self.can_id, duty, next(counter)))
        )

    def hardware_names(self, source: SourceSettings) -> set[str]:
        if not isinstance(source, CanSettings):
            raise UserError(_NEEDS_CAN)
        # A virtual bus does not reach beyond its process.
        is_shared = source.interface != "virtual"
        return {f"{source.interface} {source.channel} {self.can_id:#x}"} if is_shared else set()

    def safe_off(self, source: SourceSettings | None) -> None:
        if not isinstance(source, CanSettings):
            raise UserError(_NEEDS_CAN)
        with source.open_bus() as bus:
            # The first counter may repeat the daemon's last, and a close can drop unsent frames.
            for counter in range(_OFF_FRAMES):
                send_frame(bus, duty_frame(self.can_id, 0.0, counter), timeout_s=0.5)
                time.sleep(_OFF_SPACING_S)

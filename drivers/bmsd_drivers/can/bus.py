"""How to open a CAN bus and send on it: shared by the source, the output and the inverter."""

import errno
import logging
from typing import Any

import can
from pydantic import Field, field_validator

from bmsd.settings import Settings, suggest


class BusSettings(Settings):
    interface: str = "socketcan"
    """The python-can interface, such as `socketcan`, `slcan` or `pcan`."""
    channel: str | int = "can0"
    """The interface's name for the bus."""
    bitrate: int = Field(500_000, gt=0)
    """Bits a second. SocketCAN takes its own from `ip link`."""
    options: dict[str, str | int | float | bool] = Field(default_factory=dict)
    """Further arguments for python-can's `Bus`, such as `fd = true`."""

    @field_validator("interface")
    @classmethod
    def _check_interface(cls, name: str) -> str:
        if name not in can.VALID_INTERFACES:
            raise ValueError(f"unknown interface {name!r}; {suggest(name, can.VALID_INTERFACES)}")
        return name

    @property
    def bus_name(self) -> str:
        return f"{self.interface} {self.channel}"

    def open_bus(self, **more: Any) -> can.BusABC:
        """Raises OSError."""
        # It would repeat, at every attempt, what the exception says.
        logging.getLogger("can").setLevel(logging.CRITICAL)
        options = {"bitrate": self.bitrate, "ignore_config": True, **more, **self.options}
        try:
            return can.Bus(self.channel, self.interface, **options)
        except Exception as error:  # Each vendor's backend raises its own.
            raise OSError(errno.EIO, f"cannot open: {error}", str(self.channel)) from None


def send_frame(bus: can.BusABC, frame: can.Message, timeout_s: float) -> None:
    try:
        bus.send(frame, timeout=timeout_s)
    except Exception as error:
        raise OSError(errno.EIO, f"cannot send on the CAN bus: {error}") from None

"""A charger output that sends its duty over the source's own link."""

from collections.abc import Callable
from contextlib import suppress

from bmsd_drivers.link import Link


def parts_per_million(duty: float) -> int:
    """Anything that is not a duty, NaN included, is 0."""
    return round(duty * 1_000_000) if 0 <= duty <= 1 else 0


class SharedOutput:
    def __init__(self, link: Link, send: Callable[[float], None]) -> None:
        self._link = link
        self._send = send

    def open(self) -> None:
        """The source owns the connection, and each new one starts at duty 0."""

    def write(self, duty: float) -> None:
        # With the link down the device stops by itself, so an unsent 0 is no second fault.
        if duty != 0 or self._link.connected:
            self._send(duty)

    def close(self) -> None:
        with suppress(OSError):
            self._send(0.0)

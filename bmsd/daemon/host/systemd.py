"""The sd_notify protocol: readiness, status and the watchdog."""

import contextlib
import math
import os
import socket
import time


class Notifier:
    """Does nothing outside systemd."""

    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        microseconds = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        is_watched = is_ours and microseconds.isdecimal() and int(microseconds) > 0
        self.feed_interval_s = int(microseconds) / 4e6 if is_watched else math.inf
        """A quarter of the time-out: one late tick must not be fatal."""
        self._fed_at_s = -math.inf

    def send(self, *assignments: str) -> None:
        if not self._address:
            return
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, kind) as link:
            link.sendto("\n".join(assignments).encode(), self._address)

    def feed_watchdog(self) -> None:
        now_s = time.monotonic()
        if now_s - self.feed_interval_s > self._fed_at_s:
            self._fed_at_s = now_s
            self.send("WATCHDOG=1")

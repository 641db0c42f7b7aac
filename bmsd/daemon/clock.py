"""Moments that can be compared across restarts, on a computer whose wall clock may be wrong."""

import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

# Without a clock battery, a Pi wakes believing that no time has passed.
_SHORTEST_REBOOT_S = 300.0


class Moment(NamedTuple):
    unix_time_s: float
    uptime_s: float
    boot_id: str

    def since(self, earlier: "Moment") -> float:
        """Exact within one boot, whatever the wall clock did; otherwise it errs long."""
        if self.boot_id and self.boot_id == earlier.boot_id:
            return max(self.uptime_s - earlier.uptime_s, 0.0)
        return max(self.unix_time_s - earlier.unix_time_s, self.uptime_s, _SHORTEST_REBOOT_S)


def now(ago_s: float = 0.0) -> Moment:
    return Moment(time.time() - ago_s, time.clock_gettime(time.CLOCK_BOOTTIME) - ago_s, _boot_id())


@cache
def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""

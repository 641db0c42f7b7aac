"""How long nobody watched the battery, on a computer whose wall clock may be wrong.

A Pi has no clock battery. It wakes believing that no time has passed, and learns better when the
network sets its clock: minutes or weeks later, and perhaps after bmsd has been restarted.
"""

import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pydantic import BaseModel, ConfigDict

SHORTEST_REBOOT_S = 300.0
"""A reboot counts as at least this, and a smaller step of the clock is an ordinary correction."""
LONGEST_UNSET_S = 30 * 86_400.0
"""After this much uptime, the downtime before the boot no longer bears on the estimate."""
_SHORTEST_SUSPEND_S = 5.0


class Moment(NamedTuple):
    unix_time_s: float
    uptime_s: float
    """Includes the time in suspend."""
    boot_id: str

    @property
    def booted_at_s(self) -> float:
        """The Unix time of the boot. It moves only when the wall clock is set."""
        return self.unix_time_s - self.uptime_s

    def shares_boot(self, other: "Moment") -> bool:
        return bool(self.boot_id) and self.boot_id == other.boot_id

    def since(self, earlier: "Moment") -> float:
        """Exact within one boot, whatever the wall clock did; otherwise it errs long."""
        if self.shares_boot(earlier):
            return max(self.uptime_s - earlier.uptime_s, 0.0)
        return max(self.unix_time_s - earlier.unix_time_s, self.uptime_s, SHORTEST_REBOOT_S)


class Timing(BaseModel):
    """What the state file keeps of the clocks."""

    model_config = ConfigDict(allow_inf_nan=False, frozen=True)

    last_sample: Moment | None
    assumed_boot_s: float | None = None
    """The Unix time of this boot that the downtime counted so far implies; None once settled."""

    def save(self) -> dict[str, object]:
        last_sample = self.last_sample._asdict() if self.last_sample else None
        return {"last_sample": last_sample, "assumed_boot_s": self.assumed_boot_s}


class Downtime:
    def __init__(self, saved: Timing) -> None:
        self.timing = saved
        """As of the last accepted sample, like the filter's state that is saved with it."""
        self._counted_until = saved.last_sample
        self._assumed_boot_s = saved.assumed_boot_s
        self._is_watching = False
        self._suspended_s = suspended_s()

    def uncounted_s(self) -> float:
        """The downtime that has come to light since the last call. Call it before each step."""
        moment, earlier = now(), self._counted_until
        suspended_before_s, self._suspended_s = self._suspended_s, suspended_s()
        if earlier is None:
            return 0.0
        self._counted_until = moment
        if self._is_watching:
            # The samples' monotonic clock stands still in suspend, so the pipeline sees no gap.
            unseen_s = self._suspended_s - suspended_before_s
            unseen_s = unseen_s if unseen_s >= _SHORTEST_SUSPEND_S else 0.0
        else:
            unseen_s = moment.since(earlier)
            if not moment.shares_boot(earlier):
                self._assumed_boot_s = earlier.unix_time_s + unseen_s - moment.uptime_s
        return unseen_s + self._revealed_by_clock_s(moment)

    def note_accepted_sample(self) -> None:
        self._is_watching = True
        self._counted_until = self._counted_until or now()
        self.timing = Timing(last_sample=self._counted_until, assumed_boot_s=self._assumed_boot_s)

    def forget(self) -> None:
        """The SOC has been set, so no earlier downtime matters."""
        self._counted_until, self._assumed_boot_s = now(), None
        self._suspended_s = suspended_s()
        self.timing = Timing(last_sample=self._counted_until)

    def _revealed_by_clock_s(self, moment: Moment) -> float:
        """Only the first large step forward after a reboot is taken for the clock being set."""
        if self._assumed_boot_s is None or moment.uptime_s > LONGEST_UNSET_S:
            return 0.0
        revealed_s = moment.booted_at_s - self._assumed_boot_s
        if revealed_s < SHORTEST_REBOOT_S:
            return 0.0
        self._assumed_boot_s = None
        return revealed_s


def now() -> Moment:
    return Moment(time.time(), time.clock_gettime(time.CLOCK_BOOTTIME), _boot_id())


def suspended_s() -> float:
    """The time in suspend since the boot."""
    return time.clock_gettime(time.CLOCK_BOOTTIME) - time.clock_gettime(time.CLOCK_MONOTONIC)


@cache
def _boot_id() -> str:
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    except OSError:
        return ""

"""The time and memory that one bmsd command takes. Linux only."""

import os
import subprocess
import tempfile
import time
from typing import NamedTuple

from bmsd.bench.cost.daemon_rig import BMSD, resident_mb
from bmsd.errors import UserError


class Cost(NamedTuple):
    """Start-up included."""

    wall_s: float
    cpu_s: float
    peak_mb: float


def command_cost(command: str, *arguments: str) -> Cost:
    start_s, before, peak_mb = time.monotonic(), os.times(), 0.0
    with tempfile.TemporaryFile() as messages:
        words = [*BMSD, command, *arguments]
        with subprocess.Popen(words, stdout=subprocess.DEVNULL, stderr=messages) as process:
            # Not from the child's resource usage, whose peak includes this process's at the fork.
            while process.poll() is None:
                peak_mb = max(peak_mb, resident_mb(process.pid, "VmHWM"))
                time.sleep(0.05)
        if process.returncode:
            messages.seek(0)
            cause = messages.read().decode().strip().rpartition("\n")[2]
            raise UserError(f"bmsd {command} failed: {cause}")
    return Cost(time.monotonic() - start_s, sum(os.times()[2:4]) - sum(before[2:4]), peak_mb)

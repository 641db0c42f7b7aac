"""What `bmsd replay` costs from file to file, on a simulated log. Linux only."""

import os
import subprocess
import tempfile
import time
from pathlib import Path

from bmsd.lab.bench.daemon import CELL, cycle_lines
from bmsd.lab.bench.daemon_rig import BMSD, resident_mb
from bmsd.lab.bench.suite import Options, Table


def run(options: Options) -> list[Table]:
    count = 10_000 if options.quick else 1_000_000
    runs = [("coulomb", count), ("coulomb", 10 * count), ("ekf", count), ("augmented", count)]
    with tempfile.TemporaryDirectory() as folder:
        logs = {
            rows: _write_log(Path(folder) / f"{rows}.csv", rows) for rows in (count, 10 * count)
        }
        costs = [_replay(logs[rows], name) for name, rows in runs]
    _, first_mb = costs[0]
    table = [
        [f"`{name}`", f"{rows:,}", f"{rows / cpu_s:,.0f}", f"{mb:.0f}", f"{mb / first_mb:.2f}"]
        for (name, rows), (cpu_s, mb) in zip(runs, costs, strict=True)
    ]
    columns = ["Filter", "Rows", "Rows a second", "Peak memory, MB", "Over the first row's"]
    return [Table("replay", "Replay of a CSV log", columns, table)]


def _write_log(path: Path, rows: int) -> Path:
    cycle = cycle_lines()
    with path.open("wb") as file:
        file.write(b"time_s,current_a,voltage_v,temperature_c\n")
        file.writelines(b"%.1f,%s" % (row / 10, cycle[row % len(cycle)]) for row in range(rows))
    return path


def _replay(log: Path, filter_name: str) -> tuple[float, float]:
    """CPU seconds, start-up included, and the peak of resident memory."""
    command = [*BMSD, "replay", str(log), "--cell", CELL, "--filter", filter_name, "--out", "-"]
    before, peak_mb = os.times(), 0.0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        # Not from the child's resource usage, whose peak includes this process's at the fork.
        while process.poll() is None:
            peak_mb = max(peak_mb, resident_mb(process.pid, "VmHWM"))
            time.sleep(0.1)
        if process.returncode:
            raise RuntimeError(process.communicate()[1].decode())
    after = os.times()
    return sum(after[2:4]) - sum(before[2:4]), peak_mb

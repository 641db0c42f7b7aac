"""What `bmsd replay` costs from file to file, on a simulated log. Linux only."""

import tempfile
from pathlib import Path

from bmsd.bench.cost.command import command_cost
from bmsd.bench.cost.daemon import CELL, cycle_lines
from bmsd.bench.suite import Options, Table


def run(options: Options) -> list[Table]:
    count = 10_000 if options.quick else 1_000_000
    runs = [("coulomb", count), ("coulomb", 10 * count), ("ekf", count), ("augmented", count)]
    with tempfile.TemporaryDirectory() as folder:
        logs = {
            rows: _write_log(Path(folder) / f"{rows}.csv", rows) for rows in (count, 10 * count)
        }
        costs = [
            command_cost("replay", str(logs[rows]), "--cell", CELL, "--filter", name, "--out", "-")
            for name, rows in runs
        ]
    first_mb = costs[0].peak_mb
    table = [
        [f"`{name}`", f"{rows:,}", f"{rows / cpu_s:,.0f}", f"{mb:.0f}", f"{mb / first_mb:.2f}"]
        for (name, rows), (_, cpu_s, mb) in zip(runs, costs, strict=True)
    ]
    columns = ["Filter", "Rows", "Rows a second", "Peak memory, MB", "Over the first row's"]
    return [Table("replay", "Replay of a CSV log", columns, table)]


def _write_log(path: Path, rows: int) -> Path:
    cycle = cycle_lines()
    with path.open("wb") as file:
        file.write(b"time_s,current_a,voltage_v,temperature_c\n")
        file.writelines(b"%.1f,%s" % (row / 10, cycle[row % len(cycle)]) for row in range(rows))
    return path

"""What `bmsd replay` costs from file to file, on simulated logs. Linux only."""

import tempfile
from pathlib import Path

from bmsd.bench.cost.command import command_cost
from bmsd.bench.cost.daemon import CELL
from bmsd.bench.cost.speed_peers import bare_ekf_step_s
from bmsd.bench.suite import Options, Table
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd_drivers.simulator.plant import Plant, PlantSettings

_CYCLE_S = 7200
_LOGS = (("A day", 1, 86_400), ("Ten days", 1, 864_000), ("A year", 1, 31_536_000))
_MINUTES = ("A year", 60, 525_600)


def run(options: Options) -> list[Table]:
    table = []
    for length, period_s, rows in _LOGS[:1] if options.quick else (*_LOGS, _MINUTES):
        before_s = bare_ekf_step_s()
        with tempfile.TemporaryDirectory() as folder:
            log = _write_log(Path(folder) / "simulated.csv", period_s, rows)
            cost = command_cost("replay", str(log), "--cell", CELL, "--out", "-")
        step_s = (before_s + bare_ekf_step_s()) / 2
        row_s = cost.cpu_s / rows
        figures = f"{cost.cpu_s:.1f}", f"{1e6 * row_s:.1f}", f"{row_s / step_s:.2f}"
        table.append([length, f"{period_s} s", *figures, f"{cost.peak_mb:.0f}"])
    columns = ["Log", "Period", "CPU, s", "A row, µs", "In filterpy's steps", "Peak memory, MB"]
    return [Table("replay", "Replay of a CSV log", columns, table)]


def _write_log(path: Path, period_s: int, rows: int) -> Path:
    """A discharge and a charge that end where they began, over and over."""
    load = ((0, 0.6), (_CYCLE_S / 2, -0.6))
    settings = PlantSettings(period_s=period_s, load=load, repeat_s=_CYCLE_S)
    plant = Plant(Battery(load_cell(CELL)), settings)
    samples = [plant.step() for _ in range(2 * _CYCLE_S // period_s)][_CYCLE_S // period_s :]
    cycle = [
        f"{sample.current_a:.3f},{sample.voltage_v:.4f},{sample.temperature_c:.1f}\n".encode()
        for sample in samples
    ]
    with path.open("wb") as file:
        file.write(b"time_s,current_a,voltage_v,temperature_c\n")
        file.writelines(b"%d,%s" % (row * period_s, cycle[row % len(cycle)]) for row in range(rows))
    return path

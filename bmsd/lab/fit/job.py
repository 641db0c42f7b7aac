"""What `bmsd fit` does: read, fit, write the cell file, and tell the user."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bmsd.base.figure import new_figure, save_figure
from bmsd.base.files import write_atomically
from bmsd.cell.file import cell_text, load_cell
from bmsd.cell.parameters import Cell
from bmsd.errors import UserError
from bmsd.lab.command_line import as_typed
from bmsd.lab.describe import Rows, aligned, describe
from bmsd.lab.fit.fitting import Fit, fit_cell
from bmsd.lab.fit.plot import draw_fit, draw_sweeps
from bmsd.lab.fit.regression.residual import SCORED_SOC, rms_error_v
from bmsd.lab.fit.request import Request
from bmsd.lab.fit.sensitivity import FACTORS, sensitivities, typical_log
from bmsd.lab.fit.tracks.limits import Limits, override
from bmsd.lab.impedance import UNITS, Circuit, fit_circuit, impedance_cell, rms_error_ohm
from bmsd.lab.sweep import Sweep, is_sweep, read_sweep
from bmsd.logs.log import Log
from bmsd.logs.options import LogOptions
from bmsd.logs.reader import read_log


@dataclass(frozen=True)
class Job:
    paths: list[Path]
    out: Path
    plot: Path | None
    sensitivity: bool
    base_cell: str | None
    """Gives impedance sweeps the OCV curve that they lack."""
    log_options: LogOptions


def run_job(job: Job, request: Request) -> None:
    paths = list(dict.fromkeys(job.paths))
    sweep_paths = list(filter(is_sweep, paths))
    if sweep_paths and sweep_paths != paths:
        raise UserError(
            f"{sweep_paths[0]}: an impedance sweep among logs; fit the logs first, and then the "
            "sweeps alone, with --cell naming the first result"
        )
    (_fit_sweeps if sweep_paths else _fit_logs)(job, paths, request)


def _fit_logs(job: Job, paths: Sequence[Path], request: Request) -> None:
    if job.base_cell:
        raise UserError("--cell is for impedance sweeps; logs give their own OCV curve, so drop it")
    for text in request.temperature_c:
        if not any(text in path.name for path in paths):
            raise UserError(f"--temperature-c: no log has {text!r} in its name; check the spelling")
    figure = job.plot and new_figure(job.plot)
    fit = fit_cell((_read(path, job.log_options) for path in paths), request)
    # Files come first: a reader such as `head` may end the command at any print.
    _write(job.out, fit.cell)
    if job.plot and figure:
        draw_fit(figure, fit)
        save_figure(figure, job.plot)
    for note in fit.notes:
        print(f"note: {note}", file=sys.stderr)
    print(f"RMS voltage error, each part predicted by a fit without it:\n{aligned(_errors(fit))}\n")
    print(f"{aligned(describe(fit.cell))}\n\nWrote {job.out}")
    if None in (request.min_v, request.max_v):
        print(
            f"Check the limits, {fit.cell.min_v:g} to {fit.cell.max_v:g} V a cell, against the "
            "data sheet: they are inferred, and protection and the charger rely on them. To change "
            "them, give --min-v and --max-v, or edit the file."
        )
    if job.sensitivity:
        name, log = typical_log(fit)
        rows = [["Parameter", "Sum over the cases", "Mean"]]
        for label, points in sensitivities(fit.cell, log).items():
            rows.append([label, f"{points:.3g}", f"{points / len(FACTORS):.2g}"])
        print(f"\nShift of the EKF's SOC in points, within ±25%, on {name}:\n{aligned(rows)}")


def _fit_sweeps(job: Job, paths: Sequence[Path], request: Request) -> None:
    if not job.base_cell:
        raise UserError(
            f"{paths[0]}: an impedance sweep holds no OCV curve; add --cell with a name from "
            "`bmsd cells` or a cell file"
        )
    if job.sensitivity or request.model_copy(update={"min_v": None, "max_v": None}) != Request(
        name=request.name, capacity_ah=request.capacity_ah
    ):
        raise UserError(
            "sweeps are taken to be of one cell at 25 °C; drop --series, --parallel, "
            "--temperature-c, --soc0 and --sensitivity"
        )
    figure = job.plot and new_figure(job.plot)
    base, sweeps = load_cell(job.base_cell, request.capacity_ah), list(map(read_sweep, paths))
    circuits = list(map(fit_circuit, sweeps))
    limits = override(Limits(base.chemistry, base.min_v, base.max_v), request)
    changes = {
        "name": request.name,
        "description": f"Impedance circuit on the OCV curve of {base.name}",
        "command": "",
        "preset": False,
        "coverage": None,
        "min_v": limits.min_v,
        "max_v": limits.max_v,
    }
    cell = impedance_cell(base, sweeps).model_copy(update=changes)
    _write(job.out, cell)
    if job.plot and figure:
        draw_sweeps(figure, sweeps, circuits)
        save_figure(figure, job.plot)
    print(f"{aligned(_circuits(sweeps, circuits))}\n\n{aligned(describe(cell))}\n\nWrote {job.out}")


def _read(path: Path, options: LogOptions) -> Log:
    log = read_log(path, options)
    for note in log.notes:
        print(f"note: {path.name}: {note}", file=sys.stderr)
    return log


def _write(path: Path, cell: Cell) -> None:
    write_atomically(path, cell_text(cell.model_copy(update={"command": as_typed()})))


def _errors(fit: Fit) -> Rows:
    rows = [["Log", "°C", "SOC", "All", f"Above {SCORED_SOC:.0%}"]]
    for run in fit.held_out:
        errors_v = rms_error_v(run, -1.0), rms_error_v(run)
        rows.append(
            [
                run.name,
                f"{round(run.temperature_c.min())} to {round(run.temperature_c.max())}",
                f"{round(100 * run.soc.min())} to {round(100 * run.soc.max())}%",
                *("-" if error_v is None else f"{1000 * error_v:.1f} mV" for error_v in errors_v),
            ]
        )
    return rows


def _circuits(sweeps: Sequence[Sweep], circuits: Sequence[Circuit]) -> Rows:
    rows = [["Sweep", "V", *UNITS, "RMS error (mΩ)"]]
    for sweep, circuit in zip(sweeps, circuits, strict=True):
        error_mohm = 1000 * rms_error_ohm(circuit, sweep)
        rows.append([sweep.name, f"{sweep.voltage_v:.3f}", *circuit.figures(), f"{error_mohm:.2f}"])
    return rows

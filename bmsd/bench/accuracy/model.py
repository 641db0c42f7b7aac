"""The cell model: its open-loop voltage error, the cost of a fit, and Wang et al.'s circuit."""

from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from bmsd.bench.batched import drives
from bmsd.bench.cost.command import command_cost
from bmsd.bench.definitions import find_logs
from bmsd.bench.scenarios import Recording, load_recording
from bmsd.bench.suite import Options, Table
from bmsd.cell.file import load_cell
from bmsd.cell.model import EscModel
from bmsd.lab.fit.datasets import DATASETS, dataset_logs
from bmsd.lab.fit.regression.residual import SCORED_SOC
from bmsd.lab.impedance import UNITS, Circuit, fit_circuit, rms_error_ohm
from bmsd.lab.sweep import read_sweep

PANASONIC = "panasonic-18650pf"
GROUPS = (
    (PANASONIC, "25 °C", [f"{PANASONIC}/25degC/test/*degC_*"]),
    (PANASONIC, "10 to −20 °C", [f"{PANASONIC}/*0degC/test/*"]),
    ("a123-18650", "0 to 50 °C", ["calce-a123/test/*"]),
)
"""The cell, the chamber, and the test drive cycles."""
PAPERS_CIRCUIT = Circuit(2.47e-7, 0.0207, 0.0034, 0.1676, 0.0042, 1.957, 0.1894, 1084.0)
PAPERS_LOWEST_HZ = 0.1
HALF_CHARGED_SWEEP = f"{PANASONIC}/25degC/eis/*EIS00007.csv"


def run(options: Options) -> list[Table]:
    return [voltage_table(options), cost_table(options), impedance_table(options.data_dir)]


def open_loop_error_v(model: EscModel, recording: Recording) -> float:
    """The RMS from the first load on, for a recording that starts just after a full charge."""
    state, errors_v = model.rest_state(np.array(1.0)), np.empty(len(recording.soc))
    state[-1] = 1.0
    for row, drive in enumerate(drives(recording)):
        state = model.propagate(state, drive)
        state[0] = recording.soc[row]
        errors_v[row] = recording.voltage_v[row] - model.measure(state, drive)
    scored = slice(recording.first_scored, None)
    return float(np.sqrt(np.mean(errors_v[scored][recording.soc[scored] > SCORED_SOC] ** 2)))


def voltage_table(options: Options) -> Table:
    rows = []
    for name, chamber, patterns in GROUPS:
        model = EscModel(load_cell(name))
        errors_mv = [
            1000 * open_loop_error_v(model, load_recording(path, model.cell.capacity_ah))
            for path in find_logs(options.data_dir, patterns)[: 1 if options.quick else None]
        ]
        figures = (f"{each:.1f}" for each in (np.mean(errors_mv), max(errors_mv)))
        rows.append([f"`{name}`", chamber, str(len(errors_mv)), *figures])
    columns = ["Cell", "Chamber", "Runs", "Mean (mV)", "Worst run (mV)"]
    return Table("model-voltage", "Open-loop RMS voltage error above 20% SOC", columns, rows)


def cost_table(options: Options) -> Table:
    rows = []
    for name in ("a123-18650",) if options.quick else (PANASONIC, "a123-18650"):
        paths = dataset_logs(name, options.data_dir)
        capacity = f"--capacity-ah={DATASETS[name].request.capacity_ah}"
        with TemporaryDirectory() as folder:
            cost = command_cost("fit", *map(str, paths), capacity, f"--out={folder}/cell.toml")
        rows.append([f"`{name}`", str(len(paths)), *(f"{figure:.0f}" for figure in cost)])
    columns = ["Cell", "Logs", "Time (s)", "CPU time (s)", "Peak memory (MB)"]
    return Table("model-fit-cost", "`bmsd fit` on all of a cell's fit/ logs", columns, rows)


def impedance_table(data_dir: Path) -> Table:
    whole = read_sweep(find_logs(data_dir, [HALF_CHARGED_SWEEP])[0])
    kept = whole.frequency_hz >= PAPERS_LOWEST_HZ
    band = replace(
        whole, frequency_hz=whole.frequency_hz[kept], impedance_ohm=whole.impedance_ohm[kept]
    )
    circuits = [PAPERS_CIRCUIT, fit_circuit(band), fit_circuit(whole)]
    rows = [list(row) for row in zip(UNITS, *(each.figures() for each in circuits), strict=True)]
    for label, sweep in (("above 0.1 Hz", band), ("whole sweep", whole)):
        errors = (f"{1e3 * rms_error_ohm(circuit, sweep):.2f}" for circuit in circuits)
        rows.append([f"RMS error, {label} (mΩ)", *errors])
    columns = ["", "Paper's Table 1", "Fit above 0.1 Hz", "Fit of the whole sweep"]
    title = "Wang et al.'s circuit: Panasonic 18650PF at half charge and 25 °C"
    return Table("model-impedance", title, columns, rows)

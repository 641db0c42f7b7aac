"""Ogundana et al. (2024): the ensemble and its members on FUDS."""

from pathlib import Path

import numpy as np

from bmsd.cell.file import load_cell
from bmsd.cell.parameters import Cell
from bmsd.filters.ensemble import EnsembleSettings
from bmsd.lab.bench.batched import drives
from bmsd.lab.bench.definitions import Trial, find_logs
from bmsd.lab.bench.parallel import map_jobs
from bmsd.lab.bench.scenarios import Recording, load_recording, run_trial, score
from bmsd.lab.bench.suite import Options, Table
from bmsd.service.estimator import Estimation

CELL, REFERENCE_AH = "a123-18650", 1.064
TEMPERATURES_C = (0, 10, 20, 25, 30, 40, 50)
MEMBERS = ("cdkf", "narx", "ensemble")
WRONG_GUESS = 0.5
NEAR_SOC = 0.03
PAPER = ["1.17", "1.59", "0.51", "2.13", "0.75", "0.74", "136", "48"]


def find_fuds(data_dir: Path, temperature_c: int) -> Path:
    return find_logs(data_dir, [f"calce-a123/test/*FUDS-{temperature_c}-*"])[0]


def ensemble_table(options: Options) -> Table:
    temperatures_c = (25,) if options.quick else TEMPERATURES_C
    paths = [find_fuds(options.data_dir, each) for each in temperatures_c]
    results = map_jobs(measure, paths, "Ensemble")
    labels = [*(f"{each} °C" for each in temperatures_c), "Mean"]
    rows = [
        [label, *(f"{error:.2f}" for error in row[:-2]), *(f"{s:.0f}" for s in row[-2:])]
        for label, row in zip(labels, [*results, np.mean(results, axis=0).tolist()], strict=True)
    ]
    errors = [f"`{name}`, {start}" for start in ("true start", "from 0.5") for name in MEMBERS]
    columns = ["", *errors, "Declared converged (s)", "`cdkf` within 3 points (s)"]
    title = "Ogundana et al.: A123 on FUDS, mean error in SOC points"
    return Table("papers-ensemble", title, columns, [*rows, ["Paper's mean", *PAPER]])


def measure(path: Path) -> list[float]:
    cell, recording = load_cell(CELL), load_recording(path, REFERENCE_AH)
    tracks = {
        (name, guess): run_trial(Estimation.named(name), cell, recording, Trial(guess=guess))
        for guess in (1.0, WRONG_GUESS)
        for name in MEMBERS
    }
    cdkf = tracks["cdkf", WRONG_GUESS]
    near_s = cdkf.time_s[np.abs(cdkf.soc - cdkf.reference) < NEAR_SOC] - cdkf.time_s[0]
    errors = [score([track]).error for track in tracks.values()]
    return [*errors, _declared_s(cell, recording), float(near_s.min(initial=np.inf))]


def _declared_s(cell: Cell, recording: Recording) -> float:
    """When the ensemble first gives the network a weight."""
    ensemble = EnsembleSettings().create(cell)
    steps = zip(drives(recording), recording.voltage_v[:, None], strict=True)
    ensemble.start(*next(steps), WRONG_GUESS)
    for time_s, step in zip(recording.time_s[1:], steps, strict=True):
        ensemble.step(*step)
        if ensemble.extras()["narx_weight"][0]:
            return float(time_s)
    return np.inf

"""Wadi, Abdel-Hafez and Hussein (2022): DST, UDDS, and the sensitivity to temperature.

Their recordings are not public. Public ones of the same cycles stand in, each from 80% as their
UDDS run is.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from bmsd.bench.batched import kalman_settings, run_guesses
from bmsd.bench.definitions import find_logs
from bmsd.bench.parallel import map_jobs
from bmsd.bench.scenarios import Recording, load_recording, score
from bmsd.bench.suite import Options, Table
from bmsd.cell.file import load_cell
from bmsd.cell.noise import Noise
from bmsd.cell.parameters import Branch, Cell, Ocv, Resistance
from bmsd.filters.kalman.noise import ROOM_C
from bmsd.lab.fit.datasets import fit_dataset

GUESS, START_SOC = 0.5, 0.8
SAMSUNG_AH = 2.0
SAMSUNG_FITTED = "calce-inr18650-20r/fit/*FUDS*"
DST = "calce-inr18650-20r/test/*SP20-2_DST*"
COLD_DST = "calce-inr18650-20r/test/*0C_DST*"
PANASONIC_FITTED = "panasonic-18650pf/25degC/fit/*Cycle*"
UDDS = "panasonic-18650pf/25degC/test/*UDDS*"
PAPERS_MODEL, OUR_MODEL = "OCV + R", "full"
UNDERSTATED_NOISE = 0.01
OCV_POINTS = 21
REPORTED = {
    "jekf": {},
    "dekf": {"DST": "15.90", "UDDS": "18.61"},
    "dckf": {"DST": "7.55", "UDDS": "5.32"},
    "edekf": {"DST": "0.99", "UDDS": "0.15"},
    "edckf": {"DST": "0.04", "UDDS": "0.05"},
}


class Run(NamedTuple):
    cells: dict[str, Cell]
    """By model."""
    recording: Recording
    understates_noise: bool = False


class Job(NamedTuple):
    filter: str
    model: str
    run: Run


def _error(job: Job) -> float:
    cells, recording, understates_noise = job.run
    keys = {"voltage_noise": UNDERSTATED_NOISE} if understates_noise else {}
    settings = kalman_settings(job.filter, **keys)
    return score(run_guesses(settings, cells[job.model], recording, [GUESS])).error


def resistor_cell(cell: Cell, recordings: Sequence[Recording]) -> Cell:
    """The paper's model, by least squares. Its OCV takes up the recordings' mean polarisation."""
    soc, current_a, voltage_v = np.hstack([(r.soc, r.current_a, r.voltage_v) for r in recordings])
    points = np.linspace(soc.min(), soc.max(), OCV_POINTS)
    # The unknowns are the rises between the points, so the curve cannot fall.
    ramps = np.clip((soc[:, None] - points[:-1]) / np.diff(points), 0, 1)
    values, misfit_v = nnls(np.column_stack([np.ones_like(soc), ramps, current_a]), voltage_v)
    ocv_v = np.cumsum(np.maximum(values[:-1], 1e-4))
    changes = {
        "ocv": Ocv(soc=tuple(points), voltage_v=tuple(ocv_v)),
        "resistance": Resistance(branches=(Branch(time_constant_s=0, ohm=((values[-1],),)),)),
        "noise": Noise(slow_voltage_v=misfit_v / len(soc) ** 0.5),
    }
    return cell.model_copy(update=changes)


def _models(cell: Cell, fitted: Sequence[Recording]) -> dict[str, Cell]:
    return {PAPERS_MODEL: resistor_cell(cell, fitted), OUR_MODEL: cell}


def _samsung_cycle(data_dir: Path, pattern: str) -> Recording:
    """The drive cycle alone. As in the paper, the filter is not told of the cold."""
    recording = load_recording(find_logs(data_dir, [pattern])[0], SAMSUNG_AH, ends_full=True)
    # The charge and the rests before it are logged far more sparsely.
    first = np.flatnonzero(np.diff(recording.time_s) < 1.5)
    first = first[np.flatnonzero(first[100:] - first[:-100] == 100)[0]]
    recording = recording.part(slice(int(first), None))
    return replace(recording, temperature_c=np.full_like(recording.time_s, ROOM_C))


def _runs(options: Options) -> dict[str, Run]:
    data_dir, cell = options.data_dir, load_cell("panasonic-18650pf")
    udds, *fitted = (
        load_recording(path, cell.capacity_ah)
        for path in find_logs(data_dir, [UDDS, PANASONIC_FITTED])
    )
    panasonic, first = _models(cell, fitted), int(np.argmax(udds.soc <= START_SOC))
    if options.quick:
        return {"UDDS": Run(panasonic, udds.part(slice(first, first + 2000)))}
    cell = fit_dataset("inr18650-20r", data_dir).cell
    samsung = _models(cell, [_samsung_cycle(data_dir, SAMSUNG_FITTED)])
    dst = _samsung_cycle(data_dir, DST)
    return {
        "DST": Run(samsung, dst),
        "UDDS": Run(panasonic, udds.part(slice(first, None))),
        "understated": Run(samsung, dst, understates_noise=True),
        "cold": Run(samsung, _samsung_cycle(data_dir, COLD_DST)),
    }


def run(options: Options) -> list[Table]:
    names = [name for name in REPORTED if name in (options.filters or REPORTED)]
    if not names:
        return []
    runs, models = _runs(options), (PAPERS_MODEL, OUR_MODEL)
    keys = list(product(names, models, runs))
    jobs = [Job(name, model, runs[each]) for name, model, each in keys]
    errors = dict(zip(keys, map_jobs(_error, jobs, "Dual filters"), strict=True))
    cycles = [cycle for cycle in ("DST", "UDDS") if cycle in runs]
    rows = []
    for name in names:
        label = f"`{name}`"
        if REPORTED[name]:
            blanks = [] if options.quick else [""] * 3
            rows.append([label, "reported", *(REPORTED[name][cycle] for cycle in cycles), *blanks])
            label = ""
        for model in models:
            row = [label, model, *(f"{errors[name, model, each]:.2f}" for each in runs)]
            if not options.quick:
                row.append(f"{errors[name, model, 'cold'] / errors[name, model, 'DST'] - 1:+.0%}")
            rows.append(row)
            label = ""
    further = [] if options.quick else ["DST, noise understated", "DST at 0 °C", "Sensitivity"]
    columns = ["Filter", "Model", *cycles, *further]
    return [Table("papers-dual", "Dual filters: mean SOC error in points", columns, rows)]

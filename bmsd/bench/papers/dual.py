"""Wadi, Abdel-Hafez and Hussein (2022): pulses, DST, UDDS, and the sensitivity to temperature.

Their recordings are not public. Public ones of the same drive cycles stand in, each from 80% as
their UDDS run is. `pulses.py` has the stand-ins for their pulse tests.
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
from bmsd.bench.papers.pulses import CONSTANT, VARIABLE, recorded_pulses, simulated_pulses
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
MODELS = PAPERS_MODEL, OUR_MODEL = "OCV + R", "full"
UNDERSTATED_NOISE = 0.01
OCV_POINTS = 21
FILTERS = ("jekf", "dekf", "dckf", "edekf", "edckf")
CONSTANT_TEST, VARIABLE_TEST = "Constant pulses, simulated", "Variable pulses, simulated"
COLD_TEST = "DST, 0 °C"
REPORTED = {
    test: dict(zip(FILTERS[1:], errors, strict=True))
    for test, errors in {
        CONSTANT_TEST: (6.81, 3.67, 1.00, 0.97),
        VARIABLE_TEST: (9.81, 7.70, 1.32, 0.65),
        "DST": (15.90, 7.55, 0.99, 0.04),
        "UDDS": (18.61, 5.32, 0.15, 0.05),
    }.items()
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
        return {
            VARIABLE_TEST: Run(panasonic, simulated_pulses(cell, VARIABLE).part(slice(1000))),
            "UDDS": Run(panasonic, udds.part(slice(first, first + 2000))),
        }
    pulses = {
        CONSTANT_TEST: Run(panasonic, simulated_pulses(cell, CONSTANT)),
        VARIABLE_TEST: Run(panasonic, simulated_pulses(cell, VARIABLE)),
        "Variable pulses, recorded": Run(panasonic, recorded_pulses(data_dir, cell)),
    }
    cell = fit_dataset("inr18650-20r", data_dir).cell
    samsung = _models(cell, [_samsung_cycle(data_dir, SAMSUNG_FITTED)])
    dst = _samsung_cycle(data_dir, DST)
    return pulses | {
        "DST": Run(samsung, dst),
        "UDDS": Run(panasonic, udds.part(slice(first, None))),
        "DST, noise understated": Run(samsung, dst, understates_noise=True),
        COLD_TEST: Run(samsung, _samsung_cycle(data_dir, COLD_DST)),
    }


def run(options: Options) -> list[Table]:
    names = [name for name in FILTERS if name in (options.filters or FILTERS)]
    if not names:
        return []
    runs = _runs(options)
    keys = list(product(runs, MODELS, names))
    jobs = [Job(name, model, runs[test]) for test, model, name in keys]
    errors = dict(zip(keys, map_jobs(_error, jobs, "Dual filters"), strict=True))
    rows = []
    for test in runs:
        row = [test]
        for name in names:
            reported = REPORTED.get(test, {}).get(name)
            beside = f" ({reported:.2f})" if reported else ""
            row.append(f"{errors[test, PAPERS_MODEL, name]:.2f}{beside}")
        full = [errors[test, OUR_MODEL, name] for name in names]
        rows.append([*row, f"{min(full):.2f}–{max(full):.2f}"])
    if COLD_TEST in runs:
        rises = (
            errors[COLD_TEST, PAPERS_MODEL, name] / errors["DST", PAPERS_MODEL, name] - 1
            for name in names
        )
        rows.append(["Sensitivity", *(f"{rise:+.0%}" for rise in rises), ""])
    columns = ["Test", *(f"`{name}`" for name in names), "Full model"]
    title = "Dual filters on OCV + R: mean SOC error in points (the paper's)"
    return [Table("papers-dual", title, columns, rows)]

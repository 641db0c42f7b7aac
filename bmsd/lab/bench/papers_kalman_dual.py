"""Wadi, Abdel-Hafez and Hussein (2022): DST, UDDS, and the sensitivity to temperature.

Their recordings are not public. Public ones of the same cycles stand in, each from 80% as their
UDDS run is.
"""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.cell.file import load_cell
from bmsd.cell.parameters import Cell
from bmsd.filters.kalman_noise import ROOM_C
from bmsd.lab.bench.batched import kalman_settings, run_guesses
from bmsd.lab.bench.definitions import find_logs
from bmsd.lab.bench.parallel import map_jobs
from bmsd.lab.bench.scenarios import Recording, load_recording, score
from bmsd.lab.bench.suite import Options, Table
from bmsd.lab.fit.datasets import fit_dataset

GUESS, START_SOC = 0.5, 0.8
DST_CAPACITY_AH = 2.0
DST = "calce-inr18650-20r/test/*SP20-2_DST*"
COLD_DST = "calce-inr18650-20r/test/*0C_DST*"
UDDS = "panasonic-18650pf/25degC/test/*UDDS*"
CIRCUITS = ("resistor", "cell")
REPORTED = {
    "jekf": {},
    "dekf": {"DST": "15.90", "UDDS": "18.61"},
    "dckf": {"DST": "7.55", "UDDS": "5.32"},
    "edekf": {"DST": "0.99", "UDDS": "0.15"},
    "edckf": {"DST": "0.04 or 0.4", "UDDS": "0.05"},
}


class Job(NamedTuple):
    filter: str
    circuit: str
    cell: Cell
    recording: Recording


def _error(job: Job) -> float:
    settings = kalman_settings(job.filter, circuit=job.circuit)
    return score(run_guesses(settings, job.cell, job.recording, [GUESS])).error


def _dst(data_dir: Path, pattern: str) -> Recording:
    """The drive cycle alone. As in the paper, the filter is not told of the cold."""
    recording = load_recording(find_logs(data_dir, [pattern])[0], DST_CAPACITY_AH, ends_full=True)
    # The charge and the rests before it are logged far more sparsely.
    first = np.flatnonzero(np.diff(recording.time_s) < 1.5)
    first = first[np.flatnonzero(first[100:] - first[:-100] == 100)[0]]
    recording = recording.part(slice(int(first), None))
    return replace(recording, temperature_c=np.full_like(recording.time_s, ROOM_C))


def _runs(options: Options) -> dict[str, tuple[Cell, Recording]]:
    panasonic = load_cell("panasonic-18650pf")
    udds = load_recording(find_logs(options.data_dir, [UDDS])[0], panasonic.capacity_ah)
    first = int(np.argmax(udds.soc <= START_SOC))
    if options.quick:
        return {"UDDS": (panasonic, udds.part(slice(first, first + 2000)))}
    samsung = fit_dataset("inr18650-20r", options.data_dir).cell
    return {
        "UDDS": (panasonic, udds.part(slice(first, None))),
        "DST": (samsung, _dst(options.data_dir, DST)),
        "cold": (samsung, _dst(options.data_dir, COLD_DST)),
    }


def run(options: Options) -> list[Table]:
    names = [name for name in REPORTED if name in (options.filters or REPORTED)]
    if not names:
        return []
    runs = _runs(options)
    keys = list(product(names, CIRCUITS, runs))
    jobs = [Job(name, circuit, *runs[cycle]) for name, circuit, cycle in keys]
    errors = dict(zip(keys, map_jobs(_error, jobs, "Dual filters"), strict=True))
    cycles = [cycle for cycle in ("DST", "UDDS") if cycle in runs]
    rows = []
    for name, circuit in product(names, CIRCUITS):
        row = [f"`{name}`" if circuit == CIRCUITS[0] else "", f"`{circuit}`"]
        for cycle in cycles:
            reported = REPORTED[name].get(cycle, "") if circuit == CIRCUITS[0] else ""
            row += [f"{errors[name, circuit, cycle]:.2f}", reported]
        if "cold" in runs:
            cold, warm = errors[name, circuit, "cold"], errors[name, circuit, "DST"]
            row += [f"{cold:.2f}", f"{cold / warm - 1:+.0%}"]
        rows.append(row)
    columns = ["Filter", "Circuit", *(c + end for c in cycles for end in ("", ", reported"))]
    columns += ["DST at 0 °C", "Sensitivity"] if "cold" in runs else []
    return [Table("papers-dual", "Dual filters: mean SOC error in points", columns, rows)]

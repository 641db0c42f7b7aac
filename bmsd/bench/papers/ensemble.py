"""Ogundana et al. (2024): the ensemble and its members on FUDS and US06."""

from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.bench.batched import drives
from bmsd.bench.definitions import Trial, find_logs
from bmsd.bench.papers.plant import FIVE_STAGES_C, Plant
from bmsd.bench.parallel import map_jobs
from bmsd.bench.scenarios import Recording, load_recording, run_trial, score
from bmsd.bench.suite import Options, Table
from bmsd.cell.file import load_cell
from bmsd.filters.interface import GUESS_SIGMA, Filter
from bmsd.filters.kalman.sigma_point import CdkfSettings
from bmsd.filters.learned.ensemble import EnsembleSettings
from bmsd.filters.learned.narx import NarxSettings
from bmsd.pipeline.estimator import Estimation

CELL, REFERENCE_AH = "a123-18650", 1.064
TEMPERATURES_C = (0, 10, 20, 25, 30, 40, 50)
MEMBERS = ("cdkf", "narx", "ensemble")
WRONG_GUESS = 0.5
NEAR_SOC = 0.03
PANASONIC, PANASONIC_US06 = "panasonic-18650pf", "panasonic-18650pf/25degC/test/*US06*"
CHARGE_STAGES_C, REST_S = (*FIVE_STAGES_C, 0.1, 0.05, 0.02, 0.01), 600
REPORTED = {
    "FUDS": (1.17, 1.59, 0.51),
    "FUDS from 0.5": (2.13, 0.75, 0.74),
    "US06, seen": (0.49, 1.17, 0.43),
    "US06, charge, FUDS": (0.81, 0.89, 0.56),
}
REPORTED_TIMES_S = (136, 48, 9326)


class Job(NamedTuple):
    cell: str
    recording: Recording
    guess: float = 1.0


def find_fuds(data_dir: Path, temperature_c: int) -> Path:
    return find_logs(data_dir, [f"calce-a123/test/*FUDS-{temperature_c}-*"])[0]


def ensemble_tables(options: Options) -> list[Table]:
    runs = _runs(options)
    errors = iter(map_jobs(_errors, [job for jobs in runs.values() for job in jobs], "Ensemble"))
    rows = []
    for label, jobs in runs.items():
        run_errors = np.array(list(islice(errors, len(jobs))))
        figures = [f"{mean:.2f}" for mean in run_errors.mean(0)]
        for column, reported in enumerate(REPORTED.get(label, ())):
            figures[column] += f" ({reported:.2f})"
        rows.append([label, *figures, f"{run_errors[:, MEMBERS.index('ensemble')].max():.2f}"])
    columns = ["Run", *(f"`{name}`" for name in MEMBERS), "Counter", "Worst `ensemble`"]
    title = "Ogundana et al.: mean SOC error in points over the temperatures (the paper's)"
    return [Table("papers-ensemble", title, columns, rows), _convergence_table(runs["FUDS"])]


def _runs(options: Options) -> dict[str, list[Job]]:
    """For each row, a job at each temperature."""
    data_dir, temperatures_c = options.data_dir, (25,) if options.quick else TEMPERATURES_C
    fuds = [load_recording(find_fuds(data_dir, each), REFERENCE_AH) for each in temperatures_c]
    us06 = [
        load_recording(path, REFERENCE_AH)
        for path in find_logs(data_dir, [f"calce-a123/fit/*US06-{c}-*" for c in temperatures_c])
    ]
    (path,) = find_logs(data_dir, [PANASONIC_US06])
    return {
        "FUDS": [Job(CELL, each) for each in fuds],
        "FUDS from 0.5": [Job(CELL, each, WRONG_GUESS) for each in fuds],
        "US06, seen": [Job(CELL, each) for each in us06],
        "US06, Panasonic": [Job(PANASONIC, load_recording(path, 2.9))],
        "US06, charge, FUDS": [Job(CELL, each) for each in map(joined_by_a_charge, us06, fuds)],
    }


def joined_by_a_charge(first: Recording, second: Recording) -> Recording:
    """The extracts lack the charge between the two cycles, so it is simulated."""
    plant = Plant(load_cell(CELL), first.soc[-1], float(np.median(first.temperature_c)))
    plant.charge(CHARGE_STAGES_C)
    plant.hold(0.0, REST_S)
    parts = first, plant.recording(), second
    starts_s = np.cumsum([0, *(part.time_s[-1] + 1 for part in parts[:-1])])
    return Recording(
        name=f"{first.name} and {second.name}",
        capacity_ah=first.capacity_ah,
        time_s=np.hstack([part.time_s + s for part, s in zip(parts, starts_s, strict=True)]),
        current_a=np.hstack([part.current_a for part in parts]),
        voltage_v=np.hstack([part.voltage_v for part in parts]),
        temperature_c=np.hstack([part.temperature_c for part in parts]),
        soc=np.hstack([part.soc for part in parts]),
        first_scored=first.first_scored,
    )


def _errors(job: Job) -> list[float]:
    cell, trial = load_cell(job.cell), Trial(guess=job.guess)
    return [
        score([run_trial(Estimation.named(name), cell, job.recording, trial)]).error
        for name in (*MEMBERS, "coulomb")
    ]


def _convergence_table(jobs: list[Job]) -> Table:
    times_s = np.array(map_jobs(_times_s, jobs, "Convergence"))
    labels = "`ensemble` declares it", "`cdkf` within 3 points", "Bare network within 3 points"
    rows = []
    for label, each_s, reported_s in zip(labels, times_s.T, REPORTED_TIMES_S, strict=True):
        # As in the paper, a run that never converges is left out of the mean.
        done_s = each_s[np.isfinite(each_s)]
        mean = f"{done_s.mean():.0f}" if len(done_s) else "never"
        rows.append([label, f"{mean} ({reported_s})", f"{len(done_s)}/{len(each_s)}"])
    title = "Ogundana et al.: convergence from 0.5 on FUDS (the paper's)"
    return Table("papers-convergence", title, ["", "Seconds", "Runs"], rows)


def _times_s(job: Job) -> list[float]:
    cell, recording = load_cell(job.cell), job.recording
    ensemble, cdkf, narx = (
        kind().create(cell) for kind in (EnsembleSettings, CdkfSettings, NarxSettings)
    )
    for each in (ensemble, cdkf, narx):
        each.start(drives(recording)[0], recording.voltage_v[:1], WRONG_GUESS)
    narx.set_soc(np.array([WRONG_GUESS]), GUESS_SIGMA)
    waits = ((ensemble, _has_joined), (cdkf, _is_near), (narx, _is_near))
    return [_time_until_s(each, recording, holds) for each, holds in waits]


def _has_joined(ensemble: Filter, reference_soc: float) -> bool:
    return bool(ensemble.extras()["narx_weight"][0])


def _is_near(estimator: Filter, reference_soc: float) -> bool:
    return bool(abs(estimator.state[0, 0] - reference_soc) < NEAR_SOC)


def _time_until_s(
    estimator: Filter, recording: Recording, holds: Callable[[Filter, float], bool]
) -> float:
    """For a filter that stands at the recording's first sample."""
    for row, drive in enumerate(drives(recording)):
        if row:
            estimator.step(drive, recording.voltage_v[row, None])
        if holds(estimator, recording.soc[row]):
            return float(recording.time_s[row])
    return np.inf

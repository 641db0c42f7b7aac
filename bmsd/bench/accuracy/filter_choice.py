"""The table for choosing a filter: every one on the same few recordings, and what it costs."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bmsd.bench.batched import run_guesses
from bmsd.bench.cost.speed import Race
from bmsd.bench.definitions import Trial, find_logs, load_scenarios
from bmsd.bench.parallel import map_jobs
from bmsd.bench.scenarios import Recording, Score, load_recording, pool, run_trial, score
from bmsd.bench.suite import Options, Table
from bmsd.cell.file import load_cell
from bmsd.filters.kalman.settings import KalmanSettings
from bmsd.filters.registry import FILTERS
from bmsd.pipeline.estimator import Estimation

SCENARIOS = "ABC"
COST_UNIT = "ekf"


class Chemistry(NamedTuple):
    title: str
    cell: str
    capacity_ah: float
    logs: tuple[str, ...]


CHEMISTRIES = (
    Chemistry(
        "NCA",
        "panasonic-18650pf",
        2.9,
        ("panasonic-18650pf/25degC/test/*US06*", "panasonic-18650pf/0degC/test/*Cycle_2*"),
    ),
    Chemistry(
        "LFP",
        "a123-18650",
        1.064,
        ("calce-a123/test/*FUDS-30-*", "calce-a123/test/*FUDS-10-*"),
    ),
)


class Job(NamedTuple):
    filter: str
    cell: str
    scenario: str
    trials: list[Trial]
    recording: Recording


def _scores(job: Job) -> list[Score]:
    estimation, cell = Estimation.named(job.filter), load_cell(job.cell)
    guesses = [t.guess for t in job.trials if t.guess is not None and t == Trial(guess=t.guess)]
    if isinstance(estimation.settings, KalmanSettings) and len(guesses) == len(job.trials):
        tracks = run_guesses(estimation.settings, cell, job.recording, guesses)
    else:
        tracks = [run_trial(estimation, cell, job.recording, trial) for trial in job.trials]
    return [score([track]) for track in tracks]


def run(options: Options) -> list[Table]:
    names = options.filters or ((COST_UNIT,) if options.quick else tuple(FILTERS))
    some, scenarios = slice(1 if options.quick else None), load_scenarios()
    jobs = [
        Job(name, chemistry.cell, letter, scenarios[letter].trials[some], recording)
        for chemistry in CHEMISTRIES
        for path in find_logs(options.data_dir, list(chemistry.logs[some]))
        for recording in [load_recording(path, chemistry.capacity_ah)]
        for name in names
        for letter in SCENARIOS
    ]
    scores: dict[tuple[str, str, str], list[Score]] = defaultdict(list)
    for job, results in zip(jobs, map_jobs(_scores, jobs, "Filters"), strict=True):
        scores[job.filter, job.cell, job.scenario] += results

    race = Race(options.data_dir)
    costs_s = race.time(race.ours([COST_UNIT, *names], 1), turns=20)
    rows = []
    for name in names:
        row = [f"`{name}`"]
        for chemistry in CHEMISTRIES:
            each = [scores[name, chemistry.cell, letter] for letter in SCENARIOS]
            together = pool([result for results in each for result in results])
            row += [f"{pool(results).error:.2f}" for results in each]
            row.append(f"{together.coverage:.0%} ({together.sigma / together.error:.1f})")
        rows.append([*row, f"{np.median(costs_s[name, 1] / costs_s[COST_UNIT, 1]):.1f}"])
    headings = [f"{each.title} {part}" for each in CHEMISTRIES for part in (*SCENARIOS, "band")]
    title = "Mean SOC error in points; share within 2σ (σ / error); cost of a step in `ekf` steps"
    return [Table("filters", title, ["Filter", *headings, "Cost"], rows)]

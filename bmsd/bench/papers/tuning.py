"""Imran et al. (2020): the swarm-tuned EKF beside the locally linearised filter."""

import time
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.bench.definitions import Trial, find_logs, load_scenarios
from bmsd.bench.papers.ensemble import CELL, REFERENCE_AH, find_fuds
from bmsd.bench.papers.plant import HELD_S, PAPERS_DISCHARGE_C, Plant
from bmsd.bench.parallel import map_jobs
from bmsd.bench.scenarios import Recording, load_recording, run_trial, score
from bmsd.bench.suite import Options, Table
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.cell.parameters import Cell
from bmsd.lab.referenced import read_referenced
from bmsd.lab.tune.search import OBJECTIVES, search, trials, tunable_settings
from bmsd.pipeline.estimator import Estimation

TUNED_ON = "calce-a123/fit/*US06-20-*"
TEMPERATURES_C = (0, 20, 40)
PAPERS_STARTS = (Trial(guess=0.5), Trial(guess=1.0))
PAPERS_FIRST_SOC, PAPERS_LOWEST_SOC = 0.9, 0.3
PARTICLES, ITERATIONS, QUICK_ITERATIONS = 50, 60, 3


class Job(NamedTuple):
    data_dir: Path
    filter: str
    objective: str | None
    """None for the filter's defaults."""
    iterations: int


class Outcome(NamedTuple):
    errors: list[float]
    coverage: float
    tuning_s: float
    one_particle_s: float


def tuning_tables(options: Options) -> list[Table]:
    iterations = QUICK_ITERATIONS if options.quick else ITERATIONS
    cases = {
        "`ekf`, tuned on its error": ("ekf", "error"),
        "`ekf`, tuned on its covariance": ("ekf", "covariance"),
        "`ekf`, defaults": ("ekf", None),
        "`llkf`, defaults": ("llkf", None),
    }
    jobs = [Job(options.data_dir, *case, iterations) for case in cases.values()]
    outcomes = map_jobs(measure, jobs, "Tuning")
    rows = [
        [label, *(f"{error:.2f}" for error in outcome.errors), f"{outcome.coverage:.0%}"]
        for label, outcome in zip(cases, outcomes, strict=True)
    ]
    columns = [f"From full, {each} °C" for each in TEMPERATURES_C]
    columns += ["Cheap sensors", "From 90%", "From 90%, simulated", "Real runs within 2σ"]
    title = "Imran et al.: A123 on FUDS, mean error in SOC points (the paper: 0.5 to 1.25)"

    swarm = outcomes[0]
    gain = swarm.one_particle_s * PARTICLES * iterations / swarm.tuning_s
    speed = [str(PARTICLES), str(iterations), f"{swarm.tuning_s:.0f}", f"{gain:.0f}×"]
    headings = ["Particles", "Iterations", "CPU time (s)", "Faster than one particle at a time"]
    return [
        Table("papers-tuning", title, ["", *columns], rows),
        Table("tuning-speed", "Tuning `ekf` on a two-hour drive cycle at 1 Hz", headings, [speed]),
    ]


def measure(job: Job) -> Outcome:
    cell = load_cell(CELL)
    settings: dict[str, float] = {}
    tuning_s = one_particle_s = 0.0
    if job.objective:
        settings, tuning_s = _tune(job, job.objective, PARTICLES)
        one_particle_s = _tune(job._replace(iterations=1), job.objective, 1)[1]
    estimation = Estimation.named(job.filter, None, **settings)
    recordings = [
        load_recording(find_fuds(job.data_dir, each), REFERENCE_AH) for each in TEMPERATURES_C
    ]
    late = [
        each.part(slice(int(np.argmax(each.soc <= PAPERS_FIRST_SOC)), None)) for each in recordings
    ]
    conditions = [
        *(([each], PAPERS_STARTS) for each in recordings),
        (recordings, tuple(load_scenarios()["C"].trials)),
        (late, PAPERS_STARTS),
        ([_simulate(cell, each) for each in TEMPERATURES_C], PAPERS_STARTS),
    ]
    tracks = [
        [run_trial(estimation, cell, each, trial) for each in logs for trial in starts]
        for logs, starts in conditions
    ]
    coverage = score([track for group in tracks[:-1] for track in group]).coverage
    return Outcome([score(group).error for group in tracks], coverage, tuning_s, one_particle_s)


def _simulate(cell: Cell, temperature_c: float) -> Recording:
    """The paper's run, on the filter's own model: a random discharge, and a charge back at 1 C."""
    plant, random = Plant(cell, PAPERS_FIRST_SOC, temperature_c), np.random.default_rng(0)
    span_cs = 3600 * (PAPERS_FIRST_SOC - PAPERS_LOWEST_SOC)
    drawn_c = random.uniform(*PAPERS_DISCHARGE_C, 3600).repeat(HELD_S)
    for c_rate in drawn_c[np.cumsum(drawn_c) <= span_cs].tolist():
        plant.hold(-c_rate, 1.0)
    plant.hold(1.0, span_cs)
    return plant.recording(random)


def _tune(job: Job, objective: str, particles: int) -> tuple[dict[str, float], float]:
    """The settings, and the CPU time that the search took."""
    cell = load_cell(CELL)
    logs, _ = read_referenced(find_logs(job.data_dir, [TUNED_ON])[0], Battery(cell))
    defaults, runs = tunable_settings(job.filter), trials(logs, cell)
    began_s = time.process_time()
    swarm = search(defaults, cell, runs, OBJECTIVES[objective], particles=particles, seed=0)
    *_, best = islice(swarm, job.iterations)
    return best.settings, time.process_time() - began_s

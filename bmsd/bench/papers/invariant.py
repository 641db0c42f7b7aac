"""Wadi, Abdel-Hafez, Hashim and Hussein (2023), Table 2: nine drive cycles from five starts."""

from typing import NamedTuple

import numpy as np

from bmsd.bench.batched import follow_batch, kalman_settings, run_guesses
from bmsd.bench.definitions import find_logs, load_campaign
from bmsd.bench.parallel import map_jobs
from bmsd.bench.scenarios import Recording, load_recording, score
from bmsd.bench.suite import Options, Table
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Array
from bmsd.cell.model import EscModel
from bmsd.filters.kalman.base import KalmanFilter
from bmsd.filters.kalman.noise import Noise, diagonal_matrix, state_scale

CELL = "panasonic-18650pf"
FITTED_CYCLES = "panasonic-18650pf/25degC/fit/*Cycle*"
GUESSES = (0.1, 0.25, 0.5, 0.75, 1.0)
REPORTED = {
    "ekf": (12.23, 3.18, 3.57, 8.11, 2.85),
    "sckf": (1.26, 1.24, 1.35, 10.67, 0.92),
    "iekf": (0.77, 0.75, 0.74, 3.77, 0.86),
}
# The paper's Table 1 and its text. It gives no sample rate, so a step is taken to be a second.
START_SOC_VARIANCE = (1.0, 1e-1, 1e-2, 1e-3, 1e-4)
SOC_DRIFT = 1e-12
OTHER_VARIANCES = 1e-3
"""P₀ and Q of every other state, and R."""
SETUPS = {"bmsd's defaults": False, "the paper's P₀, Q and R": True}


class Job(NamedTuple):
    filter: str
    as_printed: bool
    recording: Recording


def _as_printed(name: str) -> KalmanFilter:
    """The paper's start and noise, with no search for the SOC at the first sample."""
    model = EscModel(cell := load_cell(CELL))
    drift, variance = np.full((2, len(GUESSES), len(model.state_names)), OTHER_VARIANCES)
    drift[:, 0], variance[:, 0] = SOC_DRIFT, START_SOC_VARIANCE
    noise = Noise(
        scale=state_scale(model, cell.capacity_ah),
        drift=drift,
        scatter=np.zeros_like(drift),
        voltage_variance=np.full(len(GUESSES), OTHER_VARIANCES),
        voltage_memory_s=0.0,
    )
    estimator = kalman_settings(name).build(model, cell.capacity_ah, noise)
    estimator.place(model.rest_state(np.array(GUESSES)), diagonal_matrix(variance))
    return estimator


def _errors(job: Job) -> list[float]:
    """One for each guess."""
    if job.as_printed:
        tracks = follow_batch(_as_printed(job.filter), job.recording)
    else:
        tracks = run_guesses(kalman_settings(job.filter), load_cell(CELL), job.recording, GUESSES)
    return [score([track]).error for track in tracks]


def run(options: Options) -> list[Table]:
    names = [name for name in REPORTED if name in (options.filters or REPORTED)]
    campaign = load_campaign(CELL)
    room = campaign.group[0]
    unseen = find_logs(options.data_dir, room.logs[:1] if options.quick else room.logs)
    fitted = [] if options.quick else find_logs(options.data_dir, [FITTED_CYCLES])
    recordings = [
        load_recording(path, campaign.capacity_ah, temperature_c=room.temperature_c)
        for path in unseen + fitted
    ]
    jobs = [
        Job(name, as_printed, recording)
        for name in names
        for as_printed in SETUPS.values()
        for recording in recordings
    ]
    errors: Array = np.reshape(
        map_jobs(_errors, jobs, "Invariant EKF"),
        (len(names), len(SETUPS), len(recordings), len(GUESSES)),
    )
    rows = []
    for name, setups in zip(names, errors, strict=True):
        reported = (*REPORTED[name], np.mean(REPORTED[name]))
        rows.append([f"`{name}`", "reported", *(f"{each:.2f}" for each in reported), ""])
        for setup, cycles in zip(SETUPS, setups, strict=True):
            figures = (*cycles.mean(0), cycles.mean(), cycles[: len(unseen)].mean())
            rows.append(["", setup, *(f"{each:.2f}" for each in figures)])
    starts = (f"From {guess:g}" for guess in GUESSES)
    columns = ["Filter", "Setup", *starts, "Mean", "Mean, unseen cycles"]
    return [Table("papers-invariant", "Invariant EKF: mean SOC error in points", columns, rows)]

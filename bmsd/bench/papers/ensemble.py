"""Ogundana et al. (2024): the ensemble and its members on FUDS."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.bench.batched import drives
from bmsd.bench.definitions import Trial, find_logs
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
STARTS = {"true start": 1.0, "from 0.5": 0.5}
WRONG_GUESS = STARTS["from 0.5"]
NEAR_SOC = 0.03
PAPERS_ERRORS = ["1.17", "1.59", "0.51", "2.13", "0.75", "0.74"]
PAPERS_TIMES_S = ["136", "48", "9326"]


class Outcome(NamedTuple):
    errors: list[float]
    times_s: list[float]


def find_fuds(data_dir: Path, temperature_c: int) -> Path:
    return find_logs(data_dir, [f"calce-a123/test/*FUDS-{temperature_c}-*"])[0]


def ensemble_tables(options: Options) -> list[Table]:
    temperatures_c = (25,) if options.quick else TEMPERATURES_C
    paths = [find_fuds(options.data_dir, each) for each in temperatures_c]
    errors, times_s = zip(*map_jobs(measure, paths, "Ensemble"), strict=True)
    labels = [*(f"{each} °C" for each in temperatures_c), "Mean"]

    def rows(figures: tuple[list[float], ...], digits: int, papers: list[str]) -> list[list[str]]:
        # As in the paper, a run that never converges is left out of the mean.
        means = np.ma.masked_invalid(figures).mean(axis=0).filled(np.inf).tolist()
        ours = [
            [label, *(f"{value:.{digits}f}" if value < np.inf else "never" for value in row)]
            for label, row in zip(labels, [*figures, means], strict=True)
        ]
        return [*ours, ["Paper's mean", *papers]]

    return [
        Table(
            "papers-ensemble",
            "Ogundana et al.: A123 on FUDS, mean error in SOC points",
            ["", *(f"`{name}`, {start}" for start in STARTS for name in MEMBERS)],
            rows(errors, 2, PAPERS_ERRORS),
        ),
        Table(
            "papers-convergence",
            "Ogundana et al.: seconds to converge from 0.5",
            [
                "",
                "`ensemble` declares it",
                "`cdkf` within 3 points",
                "Bare network within 3 points",
            ],
            rows(times_s, 0, PAPERS_TIMES_S),
        ),
    ]


def measure(path: Path) -> Outcome:
    cell, recording = load_cell(CELL), load_recording(path, REFERENCE_AH)
    errors = [
        score([run_trial(Estimation.named(name), cell, recording, Trial(guess=guess))]).error
        for guess in STARTS.values()
        for name in MEMBERS
    ]
    ensemble, cdkf, narx = (
        kind().create(cell) for kind in (EnsembleSettings, CdkfSettings, NarxSettings)
    )
    for each in (ensemble, cdkf, narx):
        each.start(drives(recording)[0], recording.voltage_v[:1], WRONG_GUESS)
    narx.set_soc(np.array([WRONG_GUESS]), GUESS_SIGMA)
    waits = ((ensemble, _has_joined), (cdkf, _is_near), (narx, _is_near))
    return Outcome(errors, [_time_until_s(each, recording, holds) for each, holds in waits])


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

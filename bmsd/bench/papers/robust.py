"""Wang, Shen, Wang, Alsaadi and Alharbi (2021), section 4.2: a simulated cell with uncertainty.

The cell is their circuit, fitted to a real impedance sweep. Their states are voltages and ours
are branch currents, so their M, N, Q and Ξ₀ are converted by each branch's resistance. They give
no step length; it is taken to be a second.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from bmsd.bench.batched import kalman_settings, run_guesses
from bmsd.bench.definitions import find_logs
from bmsd.bench.parallel import map_jobs
from bmsd.bench.scenarios import Recording, Score, Track, load_recording, score
from bmsd.bench.suite import Options, Table
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell
from bmsd.filters.kalman.base import KalmanFilter
from bmsd.filters.kalman.noise import ROOM_C, Noise, diagonal_matrix
from bmsd.filters.kalman.robust import CorrelatedRobustFilter, RobustFilter, Uncertainty
from bmsd.lab.impedance import impedance_cell
from bmsd.lab.sweep import read_sweep

SWEEP = "panasonic-18650pf/25degC/eis/3541_EIS00007.csv"
UDDS = "panasonic-18650pf/25degC/test/*UDDS*"
RUNS = 20
START_SOC = 0.98
"""Just below full, so that the limit at 1 cuts no error short."""
PULSE_S, PULSE_PERIOD_S, PULSES = 140, 2000, 10
VOLTAGE_VARIANCE, START_VARIANCE = 1e-6, 1e-10
GAMMA = 3e-4
SWING = 0.2
NO_CEILING_V = 1e4
SWINGING, CONSTANT = "0.2·sin k", "−0.2"


class Job(NamedTuple):
    is_robust: bool
    is_correlated: bool
    uncertainty: str
    cell: Cell
    current_a: Array


def _paper_values(model: EscModel, is_correlated: bool) -> tuple[Noise, Uncertainty, Array]:
    """The noise, the uncertainty, and each state's worth of one of the paper's units."""
    rest = model.rest_state(np.full(1, 0.5))
    ohm = model.linearise(rest, Drive(0.0, 0.0, ROOM_C))[1][0, 1:-1]
    # The hysteresis state has no effect on this cell, and no part in the paper.
    unit = np.array([1.0, *(1 / ohm), 0.0])
    is_soc = np.arange(len(unit)) == 0
    # Correlated noise is the sum of two white ones, each of the stated variance.
    drift, voltage = (2e-12, 2 * VOLTAGE_VARIANCE) if is_correlated else (1e-14, VOLTAGE_VARIANCE)
    noise = Noise(
        scale=np.array([1.0, *(NO_CEILING_V / ohm), 1.0]),
        drift=np.tile(drift * unit**2, (RUNS, 1)),
        scatter=np.zeros((RUNS, len(unit))),
        voltage_variance=np.full(RUNS, voltage),
        voltage_memory_s=0.0,
    )
    direction = np.where(is_soc, 1e-4, 0.1) * unit
    weights = np.array([1e-3, *ohm, 0.0])
    return noise, Uncertainty(np.zeros_like(unit), direction, weights, GAMMA), unit


def _simulate(job: Job) -> Score:
    model = EscModel(job.cell)
    noise, doubt, unit = _paper_values(model, job.is_correlated)
    parts = (model, job.cell.capacity_ah, noise)
    estimator = KalmanFilter(*parts)
    if job.is_robust and job.is_correlated:
        estimator = CorrelatedRobustFilter(*parts, doubt, correlation=0.5)
    elif job.is_robust:
        estimator = RobustFilter(*parts, doubt)
    truth = model.rest_state(np.full(RUNS, START_SOC))
    estimator.place(truth, diagonal_matrix(np.tile(START_VARIANCE * unit**2, (RUNS, 1))))

    random = np.random.default_rng(0)
    sigmas = np.sqrt(np.append(noise.drift[0], noise.voltage_variance[0]))
    last = random.standard_normal((RUNS, len(sigmas)))
    soc, variance, reference = np.empty((3, len(job.current_a), RUNS))
    for k, current_a in enumerate(job.current_a.tolist()):
        fresh = random.standard_normal(last.shape)
        errors, last = sigmas * ((fresh + last) / 2**0.5 if job.is_correlated else fresh), fresh
        swing = SWING * (np.sin(k) if job.uncertainty == SWINGING else -1.0)
        drive = Drive(1.0, current_a, ROOM_C)
        astray = swing * np.outer(truth @ doubt.weights, doubt.per_s)
        truth = model.propagate(truth, drive) + astray + errors[:, :-1]
        estimator.step(drive, model.measure(truth, drive) + errors[:, -1])
        soc[k], variance[k] = estimator.state[:, 0], estimator.covariance[:, 0, 0]
        reference[k] = truth[:, 0]
    time_s = np.arange(len(soc), dtype=float)
    runs = zip(soc.T, np.sqrt(variance.T), reference.T, strict=True)
    return score([Track(time_s, *each) for each in runs])


def _on_the_real_cell(name: str, cell: Cell, recording: Recording) -> Score:
    return score(run_guesses(kalman_settings(name), cell, recording, [0.5]))


def _figures(ekf: Score, robust: Score) -> list[str]:
    pairs = (
        (f"{each.error:.2g}", f"{each.sigma:.2g}", f"{each.coverage:.0%}") for each in (ekf, robust)
    )
    return [figure for figures in pairs for figure in figures]


def run(options: Options) -> list[Table]:
    if options.filters and not {"robust", "robust-correlated"} & set(options.filters):
        return []
    sweep_path, udds_path = find_logs(options.data_dir, [SWEEP, UDDS])
    cell = impedance_cell(load_cell("panasonic-18650pf"), [read_sweep(sweep_path)])
    some = slice(PULSE_PERIOD_S if options.quick else None)
    udds = load_recording(udds_path, cell.capacity_ah).part(some)
    in_pulse = np.arange(PULSES * PULSE_PERIOD_S)[some] % PULSE_PERIOD_S < PULSE_S
    loads = {"Pulses": np.where(in_pulse, -cell.capacity_ah, 0.0), "UDDS": udds.current_a}
    cases = [*product(loads, (False, True), [SWINGING]), ("UDDS", False, CONSTANT)]
    jobs = [
        Job(is_robust, is_correlated, uncertainty, cell, loads[load])
        for load, is_correlated, uncertainty in cases
        for is_robust in (False, True)
    ]
    scores = map_jobs(_simulate, jobs, "Robust filters")
    rows = [
        [f"{load}, simulated", "correlated" if is_correlated else "white", swing, *_figures(*pair)]
        for (load, is_correlated, swing), *pair in zip(
            cases, scores[::2], scores[1::2], strict=True
        )
    ]
    real = (_on_the_real_cell(name, cell, udds) for name in ("ekf", "robust"))
    rows.append(["UDDS, recorded", "real", "real", *_figures(*real)])
    figures = (f"{name} {each}" for name in ("EKF", "Robust") for each in ("error", "σ", "in 2σ"))
    columns = ["Load", "Noise", "F", *figures]
    return [Table("papers-robust", "Robust filters: mean SOC error and σ in points", columns, rows)]

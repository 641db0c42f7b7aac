"""Monte Carlo runs: the published bound against the covariance that the errors really have."""

import numpy as np
import pytest

from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.filters.kalman.base import KalmanFilter
from bmsd.filters.kalman.robust import CorrelatedRobustFilter, RobustFilter, Uncertainty
from bmsd.filters.registry import find_filter
from tests.filters.kalman.linear_cell import CAPACITY_AH, LinearCell, white_noise

RUNS = 3000
SAMPLING_ERROR = 1.15
"""What chance alone can add to the largest of these ratios, with so many runs."""
NOISE = white_noise(RUNS, drift=(1e-8, 1e-8, 1e-8), scatter=(0, 0, 0), voltage=1e-5)
START_VARIANCE = np.array([1e-4, 1e-6, 1e-6])


def uncertainty(size, gamma_per_s=0.05):
    direction = size * np.array([0.001, 0.01, 0.002])
    return Uncertainty(np.zeros(3), direction, np.array([0.001, 1.0, 1.0]), gamma_per_s)


def worst_ratio(ours, plant, swing=np.sin, correlated=False):
    """The measured second moment of the error over the published one, in the worst direction."""
    random, model = np.random.default_rng(1), LinearCell()
    estimate = np.tile([0.8, 0.0, 0.0], (RUNS, 1))
    ours.place(estimate, np.tile(np.diag(START_VARIANCE), (RUNS, 1, 1)))
    truth = estimate + random.normal(size=(RUNS, 3)) * np.sqrt(START_VARIANCE)
    last, worst = random.normal(size=(RUNS, 4)), 0.0
    for k in range(120):
        drive = Drive(1.0, -2 * CAPACITY_AH * (k % 80 < 60), 25.0)
        fresh = random.normal(size=(RUNS, 4))
        noise, last = (fresh + last) / 2**0.5 if correlated else fresh, fresh
        astray = swing(k) * np.outer(truth @ plant.weights, plant.per_s)
        truth = model.propagate(truth, drive) + astray + 1e-4 * noise[:, :3]
        ours.step(drive, model.measure(truth, drive) + 1e-5**0.5 * noise[:, 3])
        error = truth - ours.state
        measured = error.T @ error / RUNS
        ratios = np.linalg.eigvals(np.linalg.solve(ours.covariance.mean(0), measured))
        worst = max(worst, ratios.real.max())
    return worst


def ekf():
    return KalmanFilter(LinearCell(), CAPACITY_AH, NOISE)


@pytest.mark.parametrize("swing", [np.sin, lambda _: 1.0, lambda _: -1.0])
@pytest.mark.parametrize("correlated", [False, True])
def test_the_bound_exceeds_the_measured_covariance(swing, correlated):
    plant = uncertainty(1)
    parts = (LinearCell(), CAPACITY_AH, NOISE, plant)
    ours = CorrelatedRobustFilter(*parts, 0.5) if correlated else RobustFilter(*parts)
    assert 0.3 < worst_ratio(ours, plant, swing, correlated) < SAMPLING_ERROR


def test_the_ekf_understates_the_error_of_the_same_plant():
    assert worst_ratio(ekf(), uncertainty(1), lambda _: 1.0) > 10


def test_with_correlated_noise_alone_the_bound_is_exact_and_the_white_one_is_not():
    certain = uncertainty(0, gamma_per_s=1e-9)
    parts = (LinearCell(), CAPACITY_AH, NOISE, certain)
    exact = worst_ratio(CorrelatedRobustFilter(*parts, 0.5), certain, correlated=True)
    assert 1 < exact < SAMPLING_ERROR
    assert worst_ratio(RobustFilter(*parts), certain, correlated=True) > 1.7


@pytest.mark.parametrize("name", ["robust", "robust-correlated"])
def test_the_bound_stays_finite_and_useful_through_a_year_at_rest(name):
    ours = find_filter(name)().create(load_cell("panasonic-18650pf"))
    voltage_v = ours.model.ocv_v(np.array([0.7]), 25.0)
    ours.start(Drive(0.0, 0.0, 25.0), voltage_v, None)
    for _ in range(365 * 4):
        ours.step(Drive(6 * 3600.0, 0.0, 25.0), voltage_v)
    assert abs(ours.state[0, 0] - 0.7) < 2 * ours.covariance[0, 0, 0] ** 0.5 < 0.2

"""The default settings on any cell, at any rate and from any start; and plain counting."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.errors import UserError
from bmsd.filters.kalman.coulomb import CoulombSettings
from bmsd.filters.registry import find_filter
from bmsd.settings import validate
from tests.filters.kalman.linear_cell import simulate

KALMAN_FILTERS = [
    *("ekf", "iekf", "llkf", "ukf", "cdkf", "sckf", "jekf", "dekf", "dckf", "edekf", "edckf"),
    *("robust", "robust-correlated"),
]
kalman_filter = pytest.mark.parametrize("name", KALMAN_FILTERS)
REST = Drive(0.0, 0.0, 25.0)
NMC = load_cell("panasonic-18650pf")
LFP = load_cell("a123-18650")


def soc_and_sigma(estimator):
    return estimator.state[0, 0], estimator.covariance[0, 0, 0] ** 0.5


def started(name, cell, true_soc, guess):
    estimator = find_filter(name)().create(cell)
    estimator.start(REST, EscModel(cell).ocv_v(np.array([true_soc]), 25.0), guess)
    return estimator


def discharge(estimator, cell, soc, steps=200, dt_s=5.0):
    """Returns the true SOC at the end."""
    load = simulate(EscModel(cell), soc, steps, 0, (dt_s,), cell.capacity_ah, mean_c=-0.7)
    for drive, voltage_v, state in load:
        estimator.step(drive, voltage_v)
        soc = state[0]
    return soc


@kalman_filter
@pytest.mark.parametrize("cell", [NMC, LFP], ids=["nmc", "lfp"])
@pytest.mark.parametrize(("soc", "guess"), [(1.0, 0.1), (1.0, None), (0.6, 0.0), (0.35, 1.0)])
def test_from_any_start_the_truth_ends_within_the_band(name, cell, soc, guess):
    estimator = started(name, cell, soc, guess)
    truth = discharge(estimator, cell, soc)
    estimate, sigma = soc_and_sigma(estimator)
    assert abs(estimate - truth) < 3 * sigma
    if cell is NMC or soc == 1:
        assert abs(estimate - truth) < 0.03


@kalman_filter
def test_a_start_on_the_plateau_of_lfp_is_unsure(name):
    assert soc_and_sigma(started(name, LFP, 0.55, None))[1] > 0.1


@kalman_filter
@pytest.mark.parametrize("guess", [0.1, 0.5])
def test_a_cold_full_lfp_cell_is_not_taken_for_an_empty_one(name, guess):
    estimator = find_filter(name)().create(LFP)
    estimator.start(Drive(0.0, 0.0, 0.0), np.array([3.54]), guess)
    assert estimator.state[0, 0] > 0.98


@kalman_filter
@pytest.mark.parametrize("c_rate", [-0.5, 0.5])
def test_a_start_long_into_a_load_holds_the_truth_within_its_band(name, c_rate):
    model, drive = EscModel(NMC), Drive(1800.0, c_rate * NMC.capacity_ah, 25.0)
    state = model.propagate(model.rest_state(np.array([0.5 - c_rate / 2])), drive)
    estimator = find_filter(name)().create(NMC)
    estimator.start(drive._replace(dt_s=0.0), model.measure(state, drive), None)
    estimate, sigma = soc_and_sigma(estimator)
    assert abs(estimate - 0.5) < 2 * sigma < 0.25


@kalman_filter
def test_a_280_ah_cell_is_estimated_as_a_small_one_is(name):
    results = []
    large = load_cell("lfp", 280.0)
    for cell in (large.resized(1.1), large):
        estimator = started(name, cell, 0.9, 0.5)
        discharge(estimator, cell, 0.9, steps=60)
        results.append(soc_and_sigma(estimator))
    assert_allclose(*results, rtol=1e-5)


@kalman_filter
def test_the_sample_rate_changes_neither_the_estimate_nor_sigma(name):
    results, model = [], EscModel(NMC)
    for dt_s in (0.2, 10.0):
        estimator, state = started(name, NMC, 0.75, None), model.rest_state(np.array([0.8]))
        drive = Drive(dt_s, -1.5, 25.0)
        for _ in range(round(200 / dt_s)):
            state = model.propagate(state, drive)
            estimator.step(drive, model.measure(state, drive))
        estimate, sigma = soc_and_sigma(estimator)
        results.append((state[0, 0] - estimate, sigma))
    assert_allclose(*results, rtol=0.15, atol=0.002)


@kalman_filter
def test_a_battery_that_was_charged_during_a_gap_is_found_again(name):
    estimator = started(name, LFP, 0.5, None)
    estimator.set_soc(np.array([0.5]), 0.01)
    estimator.skip(8 * 3600.0)
    estimator.step(Drive(0.01, 0.0, 25.0), EscModel(LFP).ocv_v(np.array([1.0]), 25.0))
    assert estimator.state[0, 0] > 0.97


@kalman_filter
def test_each_candidate_of_a_tuning_batch_runs_as_its_own_settings_would(name):
    settings = find_filter(name)
    levels = {key: np.array(bounds) for key, bounds in settings.TUNABLE.items()}
    swarm = settings().create_batch(NMC, levels)
    alone = [settings(**{key: levels[key][n] for key in levels}).create(NMC) for n in (0, 1)]
    for estimator in (swarm, *alone):
        batch = len(estimator.state)
        estimator.start(REST, np.full(batch, 3.9), 0.5)
        for _ in range(20):
            estimator.step(Drive(1.0, -2.0, 25.0), np.full(batch, 3.8))
    assert_allclose(swarm.state, [each.state[0] for each in alone], rtol=1e-6)
    assert swarm.covariance[1, 0, 0] > 2 * swarm.covariance[0, 0, 0]


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [("ekf", "soc_noise", 0), ("llkf", "segments", 0), ("robust-correlated", "correlation", 0.9)],
)
def test_a_setting_out_of_range_is_named(name, key, value):
    with pytest.raises(UserError, match=key):
        validate(find_filter(name), {key: value})


def test_coulomb_counts_50_ma_from_280_ah_at_10_hz_in_full():
    cell = load_cell("lfp", 280.0).model_copy(update={"self_discharge_per_month": 0.0})
    counter = started("coulomb", cell, 0.5, 0.8)
    drive, voltage_v = Drive(0.1, -0.05, 25.0), np.array([3.3])
    for _ in range(6000):
        counter.step(drive, voltage_v)
    assert 0.8 - counter.state[0, 0] == pytest.approx(0.05 / 6 / 280, rel=1e-6)


def test_coulomb_keeps_a_guess_and_without_one_reads_the_voltage():
    assert soc_and_sigma(started("coulomb", NMC, 0.7, 0.2)) == (0.2, 0.3)
    assert started("coulomb", NMC, 0.7, None).state[0, 0] == pytest.approx(0.7, abs=0.01)


def test_the_sigma_of_coulomb_grows_as_the_error_of_an_offset_does():
    counter = started("coulomb", NMC, 0.5, 0.5)
    counter.set_soc(np.array([0.5]), 0.001)
    offset = Drive(600.0, CoulombSettings().current_offset_sigma_c * NMC.capacity_ah, 25.0)
    for _ in range(6 * 20):
        counter.step(offset, np.array([3.7]))
    estimate, sigma = soc_and_sigma(counter)
    assert estimate - 0.5 == pytest.approx(0.2, abs=0.002)
    assert sigma == pytest.approx(0.2, rel=0.05)

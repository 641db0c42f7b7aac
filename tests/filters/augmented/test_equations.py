"""The Kalman algebra against filterpy, and every Jacobian against finite differences."""

import numpy as np
import pytest
from filterpy.kalman import update
from numpy.testing import assert_allclose

from bmsd.filters.augmented import states
from bmsd.filters.augmented.imbalance import Imbalance
from bmsd.filters.augmented.intake.features import TOTALS, Features
from bmsd.filters.augmented.intake.window import Windows
from bmsd.filters.augmented.mixture import NODES, Mixture, Noise
from bmsd.filters.augmented.motion import Motion
from bmsd.filters.augmented.voltage import Voltage
from tests.filters.augmented.rig import LFP, NMC, built_in

SIZE = states.SIZE
CELLS = [(NMC,), (LFP,), ("lfp", 280.0)]


def random_mixture(count, size=6):
    random = np.random.default_rng(1)
    roots = random.normal(size=(count, size, size)) / 30
    weight, mean = random.dirichlet(np.ones(count)), random.normal(0.5, 0.1, (count, size))
    return Mixture(weight, np.zeros(count), mean, roots @ roots.mT)


def test_a_hypothesis_is_corrected_as_filterpy_corrects_it():
    mixture, jacobian = random_mixture(1), np.array([[1.0, -2.0, 0.5, 0.3, 0.0, 1.0]])
    mean, covariance = mixture.mean[0], mixture.covariance[0]
    expected = update(mean, covariance, jacobian @ mean + 0.1, 0.003, jacobian)
    mixture.correct(jacobian, np.array([0.1]), 0.003)
    assert_allclose(mixture.mean[0], expected[0])
    assert_allclose(mixture.covariance[0], expected[1])


def test_on_a_straight_curve_the_nodes_give_nearly_the_kalman_update():
    mixture, jacobian = random_mixture(1), np.array([[1.0, -0.3, 0.2, 0.3, 0.0, 0.1]])
    mean, covariance = mixture.mean[0], mixture.covariance[0]
    expected = update(mean, covariance, jacobian @ mean + 0.05, 0.003, jacobian)
    _, axis = mixture.nodes(np.eye(1, 6))
    innovation = 0.05 - NODES * (axis @ jacobian.T)
    mixture.correct_nodes(axis, np.tile(jacobian, (1, 9, 1)), innovation, Noise(0.003, 0.003), 0.0)
    assert_allclose(mixture.mean[0], expected[0], atol=0.004)
    assert_allclose(mixture.covariance[0], expected[1], atol=0.1 * covariance[0, 0])


def test_a_held_gain_keeps_its_mean_and_variance_while_the_soc_is_corrected():
    held, free, before = (random_mixture(1) for _ in range(3))
    for mixture, share in ((held, 1.0), (free, 0.0)):
        mixture.correct(np.eye(1, 6), np.array([0.1]), 1e-4, share)
    gain = states.GAIN
    assert held.mean[0, gain] == before.mean[0, gain] != free.mean[0, gain]
    assert held.covariance[0, gain, gain] == pytest.approx(before.covariance[0, gain, gain])
    assert held.mean[0, 0] == free.mean[0, 0]


def test_merging_and_splitting_keep_the_mean_and_the_covariance():
    mixture = random_mixture(6)
    before = mixture.moments(slice(None))
    merged = mixture.merged(np.array([0, 1, 0, 1, 1, 2]))
    split = mixture.merged(np.zeros(6)).split()
    assert (len(merged.weight), len(split.weight) > 10) == (3, True)
    for changed, tolerance in ((merged, 1e-12), (split, 2e-4)):
        for after, expected in zip(changed.moments(slice(None)), before, strict=True):
            assert_allclose(after, expected, atol=tolerance)


def test_one_gaussian_is_reported_with_its_own_sigma():
    mixture = random_mixture(1)
    expected = mixture.mean[0, 0], mixture.covariance[0, 0, 0] ** 0.5
    assert mixture.soc_and_sigma() == pytest.approx(expected, rel=0.04)


def differences(function, state, step=1e-7):
    """(outputs, states), by central differences."""
    moves = step * np.eye(SIZE)
    return np.transpose((function(state + moves) - function(state - moves)) / (2 * step))


def random_state(soc):
    state = np.random.default_rng(2).normal(0, 0.02, SIZE)
    state[[states.SOC, states.HYSTERESIS]] = soc, -0.6
    return state


def loaded_window(cell):
    """Ten minutes of a load that includes readings of zero."""
    features = Features(cell)
    history = features.blank(1)
    windows = Windows.begin(history.row, features.kept(0.0))
    current_a = np.resize([-0.6, 0.0, -0.9, 0.2], 60) * cell.capacity_ah
    steps_s, heat_c = np.full(60, 10.0), np.full(60, 15.0)
    rows = features.rows(history, steps_s, current_a, heat_c, np.full((60, 1), 3.3))
    windows.sums, windows.samples = rows.sum(axis=0), len(rows)
    return features, windows.close(rows[-1], features)


@pytest.mark.parametrize("cell", CELLS)
def test_the_jacobian_of_the_motion(cell):
    cell = built_in(*cell)
    motion, passed = Motion(cell, random_mixture(1, SIZE)), loaded_window(cell)[1].last[TOTALS]
    state = random_state(0.6)
    jacobian = motion.transition(state[None], passed, 1e-3)[1][0]
    expected = differences(lambda each: motion.transition(each, passed, 1e-3)[0], state)
    assert_allclose(jacobian, expected, atol=1e-8)
    assert np.all(jacobian[states.SOC, states.OFFSET : states.DEAD_BAND + 1] != 0)
    moved = motion.transition(state[None], passed, 1e-3)[0][0, 0] - state[0]
    assert motion.soc_per_total(state) @ passed == pytest.approx(moved)


@pytest.mark.parametrize("soc", [0.113, 0.412, 0.703, 0.938])
@pytest.mark.parametrize("cell", CELLS)
def test_the_jacobian_of_the_voltage(cell, soc):
    cell = built_in(*cell)
    features, window = loaded_window(cell)
    voltage, state = Voltage(cell, features), random_state(soc)
    equation = voltage.equation(window, state, activity_v=0.02)

    def linearised(each):
        return voltage.linearise(equation, each, *voltage.place(equation, each), 5.0)

    expected = differences(lambda each: -linearised(each)[0], state)
    jacobian = linearised(state[None])[1][0]
    assert_allclose(jacobian, expected, atol=1e-6)
    assert np.count_nonzero(jacobian) >= SIZE - 11


def test_a_cell_s_lead_and_the_pack_s_range_agree():
    imbalance = Imbalance.unknown(3)
    imbalance.mean[:, :2] = [[0.03, 0.05], [0.0, 0.0], [-0.02, 0.1]]
    empty, span = imbalance.pack_range()
    assert (empty + imbalance.leads(empty)[0]).min() == pytest.approx(0)
    assert (empty + span + imbalance.leads(empty + span)[0]).max() == pytest.approx(1)

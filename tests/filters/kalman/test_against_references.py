"""Each filter beside filterpy, or beside its paper's equations written out one by one."""

import numpy as np
import pytest
from filterpy import kalman as filterpy
from numpy.testing import assert_allclose

from bmsd.bench.cost.speed_peers import ExtendedPeer, UnscentedPeer
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.filters.kalman.start import FULL_SHARE
from bmsd.filters.registry import find_filter
from tests.filters.kalman.linear_cell import CAPACITY_AH, LinearCell, simulate, white_noise

CELLS = ["panasonic-18650pf", "a123-18650"]
STATE = np.array([0.6, 0.0, 0.0])
COVARIANCE = np.diag([0.01, 1e-4, 1e-4])
REST = Drive(0.0, 0.0, 25.0)


def on_linear_cell(name, **keys):
    ours = find_filter(name)(**keys).build(LinearCell(), CAPACITY_AH, white_noise())
    if len(ours.state_names) == len(STATE) and ours.state_names[-1] == "slow_v":
        ours.place(STATE[None], COVARIANCE[None].copy())
    return ours


def assert_same(ours, state, covariance):
    sigma = np.sqrt(np.diag(covariance))
    assert_allclose((ours.state[0] - state) / sigma, 0, atol=1e-7)
    assert_allclose((ours.covariance[0] - covariance) / np.outer(sigma, sigma), 0, atol=1e-7)


def run_beside(name, cell_name, make_peer, **keys):
    cell = load_cell(cell_name)
    if name != "ekf":
        # filterpy predicts by points too, which is the same only while hysteresis has no stops.
        ocv = cell.ocv.model_copy(update={"hysteresis_law": "exponential"})
        cell = cell.model_copy(update={"ocv": ocv})
    ours = find_filter(name)(**keys).create(cell)
    # Far from the truth and unsure, so that the curvature of the OCV matters.
    ours.set_soc(np.array([0.6]), 0.1)
    peer = make_peer(ours)
    for drive, voltage_v, _ in simulate(ours.model, 0.85, 200, capacity_ah=cell.capacity_ah):
        ours.step(drive, voltage_v)
        peer.step(drive, voltage_v)
        assert_same(ours, peer.filter.x, peer.filter.P)


@pytest.mark.parametrize("cell", CELLS)
def test_ekf_matches_filterpy_step_by_step(cell):
    run_beside("ekf", cell, ExtendedPeer)


@pytest.mark.parametrize("cell", CELLS)
def test_ukf_matches_filterpy_step_by_step(cell):
    points = {"alpha": 0.7, "beta": 2.0, "kappa": 1.0}
    run_beside("ukf", cell, lambda ours: UnscentedPeer(ours, **points), **points)


@pytest.mark.parametrize("cell", CELLS)
def test_cdkf_is_the_unscented_filter_whose_points_lie_at_root_three(cell):
    run_beside("cdkf", cell, lambda ours: UnscentedPeer(ours, 1, 0, 3 - len(ours.state_names)))


@pytest.mark.parametrize("cell", CELLS)
def test_sckf_is_the_unscented_filter_with_no_weight_at_the_centre(cell):
    run_beside("sckf", cell, lambda ours: UnscentedPeer(ours, 1, 0, 0))


def test_sckf_keeps_a_variance_that_subtraction_rounds_away():
    noise = white_noise(drift=(0, 0, 0), scatter=(0, 0, 0), voltage=1e-20)
    variances = {}
    for name in ("ekf", "sckf"):
        ours = find_filter(name)().build(LinearCell(), CAPACITY_AH, noise)
        ours.place(STATE[None], np.diag([0.01, 0.0, 0.0])[None])
        ours.step(Drive(1.0, 0.0, 25.0), np.array([3.7]))
        variances[name] = ours.covariance[0, 0, 0] / (1e-20 / 0.9**2)
    assert variances["sckf"] == pytest.approx(1, rel=1e-4)
    assert variances["ekf"] != pytest.approx(1, rel=0.5)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        *((name, {}) for name in ("ekf", "llkf", "ukf", "cdkf", "sckf")),
        ("robust", {"relaxation_error": 0, "count_error": 0, "gamma_per_s": 1e-9}),
        (
            "robust-correlated",
            {"relaxation_error": 0, "count_error": 0, "gamma_per_s": 1e-9, "correlation": 0},
        ),
    ],
)
def test_on_a_linear_model_the_filter_is_the_plain_kalman_filter(name, keys):
    ours, model = on_linear_cell(name, **keys), LinearCell()
    plain = filterpy.KalmanFilter(3, 1)
    plain.x, plain.P, plain.H = STATE.copy(), COVARIANCE.copy(), model.jacobian[None]
    for drive, voltage_v, _ in simulate(model, 0.5, 30, dt_s=(0.1, 1.0)):
        decay = model.transition(drive)
        process = np.array([1e-8, 1e-7, 1e-7]) * drive.dt_s + [0, 1e-6, 4e-6] * (1 - decay**2)
        plain.predict(u=model.push(drive), B=np.eye(3), F=np.diag(decay), Q=np.diag(process))
        plain.update(voltage_v - 3.2 - model.series_ohm * drive.current_a, R=1e-4)
        ours.step(drive, voltage_v)
        assert_same(ours, plain.x, plain.P)


def test_on_a_linear_model_the_search_at_the_start_is_a_kalman_update():
    ours, jacobian = on_linear_cell("ekf"), LinearCell.jacobian
    ours.skip(400.0)
    state, covariance = ours.state[0], ours.covariance[0]
    ours.step(REST, np.array([3.65]))
    gain = covariance @ jacobian / (jacobian @ covariance @ jacobian + 1e-4)
    assert_allclose(ours.state[0], state + gain * (0.45 - jacobian @ state), atol=1e-6)
    expected = covariance - np.outer(gain, jacobian @ covariance)
    assert_allclose(ours.covariance[0], expected, rtol=0.03, atol=1e-8)


def test_a_start_near_full_weighs_the_chance_that_the_battery_was_just_charged():
    ours = on_linear_cell("ekf")
    ours.start(REST, np.array([4.09]), None)
    soc = np.linspace(0, 1, 100_001)
    likelihood = np.exp(-0.5 * (0.89 - 0.9 * soc) ** 2 / (1e-4 + 0.006**2 + 0.012**2))
    at_full = FULL_SHARE * likelihood[-1]
    expected = ((soc * likelihood).mean() + at_full) / (likelihood.mean() + at_full)
    assert ours.state[0, 0] == pytest.approx(expected, abs=3e-4)


def first_update(name, state, voltage_v):
    ours = on_linear_cell(name)
    ours.place(np.array([state]), np.diag([0.01, 1e-5, 1e-5])[None])
    ours.step(REST, np.array([voltage_v]))
    return ours


def test_iekf_multiplies_each_state_as_published():
    state, scale = np.array([0.6, -0.01, 0.02]), white_noise().scale
    plain, ours = (first_update(name, state, 3.78) for name in ("ekf", "iekf"))
    step = (plain.state[0] - state) / scale
    assert_allclose(ours.state[0], state * np.exp(np.sign(state) * step), rtol=1e-12)
    assert np.all(np.abs(ours.state[0] - state) < 0.7 * np.abs(plain.state[0] - state))
    assert_allclose(ours.covariance, plain.covariance)


@pytest.mark.parametrize(("soc", "voltage_v"), [(0.0, 3.25), (0.01, 3.25), (0.5, 4.05)])
def test_iekf_neither_sticks_at_zero_nor_overshoots(soc, voltage_v):
    plain, ours = (first_update(name, [soc, 0, 0], voltage_v) for name in ("ekf", "iekf"))
    assert ours.state[0, 0] > soc + 0.03
    assert_allclose(ours.state, plain.state)


def test_llkf_with_one_segment_sees_a_straight_line_from_empty_to_full():
    cell = load_cell(CELLS[0])
    ours = find_filter("llkf")(segments=1).create(cell)
    ours.set_soc(np.array([0.25]), 0.01)
    ours.step(REST, np.array([3.5]))
    empty_v, full_v = ours.model.ocv_v(np.array([0.0, 1.0]), 25.0)
    assert ours.predicted_voltage_v[0] == pytest.approx(0.75 * empty_v + 0.25 * full_v)


def with_resistance(name, **keys):
    """The paper's model, OCV + R·i, from SOC 0.6 and a resistance that is too high."""
    ours = on_linear_cell(name, circuit="resistor", **keys)
    ours.place(np.array([[0.6, 0.06]]), np.diag([0.01, 4e-4])[None])
    return ours, ours.noise.drift[0], ours.noise.voltage_variance[0]


def test_jekf_is_the_kalman_filter_of_soc_and_resistance():
    ours, drift, variance = with_resistance("jekf")
    plain = filterpy.KalmanFilter(2, 1)
    plain.x, plain.P = ours.state[0].copy(), ours.covariance[0].copy()
    for drive, voltage_v, _ in simulate(LinearCell(), 0.5, 200):
        counted = np.array([drive.current_a * drive.dt_s / 3600 / CAPACITY_AH, 0])
        plain.predict(u=counted, B=np.eye(2), Q=np.diag(drift * drive.dt_s))
        plain.update(voltage_v - 3.2, R=variance, H=np.array([[0.9, drive.current_a]]))
        ours.step(drive, voltage_v)
        assert_same(ours, plain.x, plain.P)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("dekf", {}),
        ("dckf", {}),
        ("edekf", {"forgetting_s": 20, "momentum": False}),
        ("edckf", {"forgetting_s": 20, "momentum": True}),
    ],
)
def test_dual_filters_follow_equations_10_to_14(name, keys):
    ours, least_q, configured_r = with_resistance(name, **keys)
    # The first entry belongs to the filter of SOC, the second to that of R.
    x, p = np.array([0.6, 0.06]), np.array([0.01, 4e-4])
    q, r = np.zeros(2), np.full(2, configured_r)
    beta = np.exp(-1 / 20)
    for k, (drive, voltage_v, _) in enumerate(simulate(LinearCell(), 0.5, 200, dt_s=(1.0,)), 1):
        x[0] += drive.current_a / 3600 / CAPACITY_AH
        p += np.clip(q, least_q, least_q + (0.3 * ours.noise.scale) ** 2)
        h = np.array([0.9, drive.current_a])
        v = voltage_v[0] - 3.2 - h @ x
        gain = p * h / (h * p * h + np.maximum(r, configured_r / 4))
        if keys:
            alpha = (1 - beta) / (1 - beta**k) if keys["momentum"] else 1 - beta
            q = alpha * (gain * v) ** 2 + (1 - alpha) * q
            r = alpha * (v**2 - h * p * h) + (1 - alpha) * r
        x, p = np.maximum(x + gain * v, 0), (1 - gain * h) * p
        ours.step(drive, voltage_v)
        assert_same(ours, x, np.diag(p))


@pytest.mark.parametrize("name", ["jekf", "dekf", "dckf", "edekf", "edckf"])
def test_a_doubled_resistance_is_found_and_lies_within_its_bounds(name):
    ours, plant = on_linear_cell(name, circuit="cell"), LinearCell()
    plant.series_ohm = 0.06
    ours.start(REST, np.array([3.65]), None)
    assert ours.extras()["resistance_ohm"][0] == pytest.approx(0.03)
    for drive, voltage_v, _ in simulate(plant, 0.5, 400):
        ours.step(drive, voltage_v)
    extras = ours.extras()
    assert abs(extras["resistance_ohm"][0] - 0.06) < 3 * extras["resistance_sigma_ohm"][0] < 0.006

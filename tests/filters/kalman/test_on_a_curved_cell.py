"""The papers' equations on a real cell's curve, with every Jacobian from finite differences.

The references call only a model's `propagate` and `measure`.
"""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

from bmsd.cell.file import load_cell
from bmsd.cell.instant_hysteresis import model_of
from bmsd.cell.interface import Drive
from bmsd.filters.kalman.joint import ResistanceModel
from bmsd.filters.kalman.noise import Noise, state_scale
from bmsd.filters.registry import find_filter
from tests.cell.cells import DRIVES, assert_jacobians, slopes, with_instant_hysteresis
from tests.filters.kalman.linear_cell import simulate

CELL = load_cell("panasonic-18650pf")
MODEL = model_of(CELL)
SCALE = state_scale(MODEL, CELL.capacity_ah)
NOISE = Noise(SCALE, (2e-3 * SCALE[None]) ** 2, 0 * SCALE[None], np.array([4e-4]), 0.0)
STEPS = list(simulate(MODEL, 0.4, 40, dt_s=(1.0,), capacity_ah=CELL.capacity_ah))


def started(name, batch=1, **keys):
    """Wrong and unsure, so that the curvature matters."""
    noise = replace(
        NOISE,
        drift=NOISE.drift.repeat(batch, 0),
        scatter=NOISE.scatter.repeat(batch, 0),
        voltage_variance=NOISE.voltage_variance.repeat(batch),
    )
    ours = find_filter(name)(**keys).build(MODEL, CELL.capacity_ah, noise)
    state = ours.model.rest_state(np.full(batch, 0.273))
    ours.place(state, np.tile(np.diag((0.1 * ours.noise.scale) ** 2), (batch, 1, 1)))
    return ours, state[0], ours.covariance[0].copy()


def jacobian(function, state, drive):
    return slopes(lambda x: function(x, drive), state[None], 1e-6)[0].T


def assert_same(ours, state, covariance):
    sigma = np.sqrt(np.diag(covariance))
    assert_allclose((ours.state[0] - state) / sigma, 0, atol=1e-5)
    assert_allclose((ours.covariance[0] - covariance) / np.outer(sigma, sigma), 0, atol=1e-5)


@pytest.mark.parametrize("drive", DRIVES)
@pytest.mark.parametrize("keeps_dynamics", [False, True])
@pytest.mark.parametrize("instant_v", [None, 0.004])
def test_the_jacobians_of_the_model_with_a_resistance_state(instant_v, keeps_dynamics, drive):
    assert_jacobians(
        lambda cell: ResistanceModel(model_of(cell), cell.capacity_ah, keeps_dynamics),
        with_instant_hysteresis(CELL, instant_v),
        drive,
    )


@pytest.mark.parametrize(
    ("name", "batch", "keys"),
    [("ekf", 1, {}), ("ekf", 2, {}), ("jekf", 1, {}), ("jekf", 1, {"circuit": "resistor"})],
)
def test_the_extended_filter(name, batch, keys):
    ours, x, p = started(name, batch, **keys)
    model, q, r = ours.model, np.diag(ours.noise.drift[0]), ours.noise.voltage_variance[0]
    for drive, voltage_v, _ in STEPS:
        a = jacobian(model.propagate, x, drive)
        x, p = model.propagate(x, drive), a @ p @ a.T + q
        h = jacobian(model.measure, x, drive)
        gain = p @ h / (h @ p @ h + r)
        x, p = x + gain * (voltage_v - model.measure(x, drive)), p - np.outer(gain, h @ p)
        ours.step(drive, voltage_v.repeat(batch))
        assert_same(ours, x, p)


@pytest.mark.parametrize("name", ["iekf", "llkf"])
def test_the_update_uses_the_slope_of_the_filters_own_predicted_voltage(name):
    drive, size = Drive(0.0, -3.0, 25.0), len(SCALE)
    ours, x, p = started(name, 2 * size + 1)
    nudges = 1e-6 * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])
    ours.place(x + nudges, ours.covariance)
    ours.step(drive, np.full(len(nudges), 3.4))
    above_v, below_v = ours.predicted_voltage_v[1:].reshape(2, size)
    h = (above_v - below_v) / 2e-6
    gain = p @ h / (h @ p @ h + NOISE.voltage_variance[0])
    assert_allclose(ours.covariance[0], p - np.outer(gain, h @ p), rtol=1e-5)
    assert np.all((ours.state[0] - x) * gain * (3.4 - ours.predicted_voltage_v[0]) > 0)


def linearised(voltage_of, x, p):
    """The expected voltage, its covariance with the state, and its variance."""
    h = slopes(voltage_of, x[None], 1e-6)[0]
    return voltage_of(x), p @ h, h @ p @ h


def by_cubature(voltage_of, x, p):
    axes = len(x) ** 0.5 * np.linalg.cholesky(p).T
    offsets = np.vstack([axes, -axes])
    points_v = voltage_of(x + offsets)
    return points_v.mean(), (points_v - points_v.mean()) @ offsets / len(offsets), points_v.var()


@pytest.mark.parametrize("circuit", ["resistor", "cell"])
@pytest.mark.parametrize(
    ("name", "observe"),
    [("dekf", linearised), ("edekf", linearised), ("dckf", by_cubature), ("edckf", by_cubature)],
)
def test_the_dual_filters(name, observe, circuit):
    keys = {"forgetting_s": 20} if name.startswith("e") else {}
    ours, x, p = started(name, circuit=circuit, **keys)
    model, least_q, configured_r = ours.model, ours.noise.drift[0], ours.noise.voltage_variance[0]
    q, r = np.zeros(len(x)), np.full(2, configured_r)
    alpha = 1 - np.exp(-1 / 20) if keys else 0.0
    for drive, voltage_v, _ in STEPS:
        a = jacobian(model.propagate, x, drive)
        x, p = model.propagate(x, drive), a @ p @ a.T + np.diag(np.maximum(q, least_q))

        def voltage_of(states, ohm=x[-1], drive=drive):
            return model.measure(np.insert(states, states.shape[-1], ohm, -1), drive)

        expected_v, cross, variance = observe(voltage_of, x[:-1], p[:-1, :-1])
        by_ohm = jacobian(model.measure, x, drive)[-1]
        explained = np.array([variance, by_ohm**2 * p[-1, -1]])
        total = explained + np.maximum(r, configured_r / 4)
        gain = np.append(cross / total[0], by_ohm * p[-1, -1] / total[1])
        innovation = voltage_v[0] - expected_v
        x = x + gain * innovation
        p[:-1, :-1] -= total[0] * np.outer(gain[:-1], gain[:-1])
        p[-1, -1] -= total[1] * gain[-1] ** 2
        q += alpha * ((gain * innovation) ** 2 - q)
        r += alpha * (innovation**2 - explained - r)
        ours.step(drive, voltage_v)
        assert_same(ours, x, p)


def gamma5_terms(m, n, lagged_q):
    """γ₅·N·Nᵀ·M·Mᵀ + Q·Qᵀ/γ₅ with the least trace, for states in their scale."""
    units = np.outer(SCALE, SCALE)
    along = (n * SCALE) @ (n * SCALE) * np.outer(m, m) / units
    lagged = (lagged_q / units) @ (lagged_q / units).T

    def terms(log_gamma):
        return np.exp(log_gamma) * along + np.exp(-log_gamma) * lagged

    return units * terms(minimize_scalar(lambda each: np.log(np.trace(terms(each)))).x)


@pytest.mark.parametrize(("name", "correlation"), [("robust", 0.0), ("robust-correlated", 0.4)])
def test_the_robust_filters_follow_theorems_3_4_and_3_7(name, correlation):
    keys = {"correlation": correlation} if correlation else {}
    ours, x, bound = started(name, relaxation_error=0.3, gamma_per_s=0.02, **keys)
    doubt, q, r = ours.uncertainty, np.diag(NOISE.drift[0]), NOISE.voltage_variance[0]
    n, gamma3, gamma4 = doubt.weights, doubt.gamma_state, doubt.gamma_per_s
    lagged_q, lagged_r = correlation * q, correlation * r
    # Nothing at the start is correlated with the first noise.
    gain, kept = np.zeros(len(x)), np.zeros_like(bound)
    for drive, voltage_v, _ in STEPS:
        a = jacobian(MODEL.propagate, x, drive)
        m = doubt.direction(np.diag(a), drive.dt_s)
        theta = (1 + gamma3) * bound + (1 + 1 / gamma3) * np.outer(x, x)
        shared = a @ kept @ lagged_q
        bound = (1 + gamma4) * a @ bound @ a.T + q + shared + shared.T
        bound += (1 + 1 / gamma4) * (n @ theta @ n) * np.outer(m, m)
        if correlation:
            bound += gamma5_terms(m, n, lagged_q)
        x = MODEL.propagate(x, drive)
        h, echo = jacobian(MODEL.measure, x, drive), a @ gain * lagged_r
        gain = (bound @ h - echo) / (h @ bound @ h - 2 * h @ echo + r)
        kept = np.eye(len(x)) - np.outer(gain, h)
        shared = np.outer(kept @ echo, gain)
        bound = kept @ bound @ kept.T + shared + shared.T + r * np.outer(gain, gain)
        x = x + gain * (voltage_v - MODEL.measure(x, drive))
        ours.step(drive, voltage_v)
        assert_same(ours, x, bound)

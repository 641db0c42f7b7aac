"""What the pipeline may expect of any registered filter, whatever the battery does."""

import copy
import json
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.filters.registry import DEFAULT_FILTER, FILTERS, find_filter

every_filter = pytest.mark.parametrize("name", FILTERS)
built_in = cache(load_cell)
CELLS = ["panasonic-18650pf", "a123-18650"]

seconds = st.sampled_from([0.01, 0.1, 1.0, 1.0, 30.0, 600.0]) | st.floats(0.01, 600)
c_rates = st.sampled_from([0.0, 0.0, 1e-4, -20.0, 20.0]) | st.floats(-3, 3)
volts = st.floats(2.5, 4.2) | st.sampled_from([0.0, 3.3, 6.0])
celsius = st.sampled_from([-40.0, 0.0, 25.0, 25.0, 80.0])
samples = st.tuples(seconds, c_rates, celsius, volts)
events = st.one_of(
    st.tuples(st.just("samples"), samples, st.integers(1, 8)),
    st.tuples(st.just("samples"), samples, st.just(1)),
    st.tuples(st.just("gap"), st.sampled_from([0.0, 5.0, 3600.0, 3e7]), st.none()),
    st.tuples(st.just("told"), st.floats(0, 1), st.sampled_from([0.001, 0.01, 0.3])),
)


def reading(cell, batch, sample):
    dt_s, c_rate, temperature_c, voltage_v = sample
    drive = Drive(dt_s, c_rate * cell.capacity_ah, temperature_c)
    return drive, voltage_v + 0.01 * np.arange(batch)


def outputs(estimator):
    extras = estimator.extras().values()
    return [estimator.state, estimator.covariance, estimator.predicted_voltage_v, *extras]


def live_through(estimator, cell, batch, event):
    kind, value, detail = event
    if kind == "gap":
        estimator.skip(value)
    elif kind == "told":
        estimator.set_soc(np.full(batch, value), detail)
    else:
        for _ in range(detail):
            estimator.step(*reading(cell, batch, value))


def assert_sound(estimator, batch):
    state, covariance, predicted_v, *extras = outputs(estimator)
    size = len(estimator.state_names)
    assert estimator.state_names[0] == "soc"
    assert (state.shape, covariance.shape) == ((batch, size), (batch, size, size))
    assert all(each.shape == (batch,) for each in (predicted_v, *extras))
    assert all(np.isfinite(each).all() for each in outputs(estimator))
    assert np.all((state[:, 0] >= 0) & (state[:, 0] <= 1))
    assert np.all(covariance[:, 0, 0] > 0)
    assert np.all(covariance.diagonal(0, 1, 2) >= 0)
    sigma = np.sqrt(covariance.diagonal(0, 1, 2)) + 1e-12
    correlation = covariance / (sigma[:, :, None] * sigma[:, None])
    assert_allclose(correlation, correlation.mT, atol=1e-9)
    assert np.linalg.eigvalsh(correlation).min() > -1e-7


def through_json(estimator):
    return json.loads(json.dumps(estimator.save(), allow_nan=False))


@every_filter
@settings(max_examples=25)
@given(
    cell=st.sampled_from(CELLS).map(built_in),
    batch=st.sampled_from([1, 3]),
    guess=st.none() | st.floats(0, 1),
    first=samples,
    before=st.lists(events, max_size=6),
    after=st.lists(events, min_size=2, max_size=5),
)
def test_output_is_sound_and_a_restored_filter_continues_exactly(
    name, cell, batch, guess, first, before, after
):
    original, restored = (find_filter(name)().create(cell, batch) for _ in range(2))
    original.start(*reading(cell, batch, (0.0, *first[1:])), guess)
    assert_sound(original, batch)
    for event in before:
        kept = outputs(original)
        copies = copy.deepcopy(kept)
        live_through(original, cell, batch, event)
        assert_sound(original, batch)
        for array, as_read in zip(kept, copies, strict=True):
            assert_array_equal(array, as_read, "an array changed after it was read")
    restored.restore(through_json(original))
    for event in after:
        live_through(original, cell, batch, event)
        live_through(restored, cell, batch, event)
        assert_sound(original, batch)
        assert_array_equal(restored.state, original.state)
        assert_array_equal(restored.covariance, original.covariance)


def running(name, batch=1):
    cell = built_in(CELLS[0])
    estimator = find_filter(name)().create(cell, batch)
    estimator.start(*reading(cell, batch, (0.0, 0.0, 25.0, 3.8)), None)
    live_through(estimator, cell, batch, ("samples", (1.0, -0.5, 25.0, 3.75), 20))
    return estimator


def with_floats(saved, value):
    if isinstance(saved, dict):
        return {key: with_floats(each, value) for key, each in saved.items()}
    if isinstance(saved, list):
        return [with_floats(each, value) for each in saved]
    return value if isinstance(saved, float) else saved


@every_filter
def test_an_unfit_saved_state_is_refused(name):
    saved = through_json(running(name))
    unfit = [
        {},
        dict.fromkeys(saved),
        through_json(running(name, batch=2)),
        *(with_floats(saved, value) for value in (float("nan"), -1.0, 1e300, "full")),
    ]
    for each in unfit:
        with pytest.raises((ValueError, KeyError, TypeError)):
            find_filter(name)().create(built_in(CELLS[0])).restore(each)


@every_filter
def test_a_told_soc_is_taken_and_a_gap_counts_no_charge_but_widens_sigma(name):
    estimator = running(name)
    estimator.set_soc(np.array([0.4]), 0.01)
    assert estimator.state[0, 0] == pytest.approx(0.4, abs=1e-3)
    estimator.skip(1800.0)
    assert estimator.state[0, 0] == pytest.approx(0.4, abs=0.01)
    assert estimator.covariance[0, 0, 0] > 0.05**2


@pytest.mark.parametrize("name", [name for name in FILTERS if name != DEFAULT_FILTER])
def test_a_cell_of_a_batch_is_estimated_as_if_alone(name):
    alone, among_others = running(name), running(name, batch=3)
    assert among_others.state[0, 0] == pytest.approx(alone.state[0, 0], abs=1e-4)
    assert among_others.state[2, 0] > among_others.state[0, 0]

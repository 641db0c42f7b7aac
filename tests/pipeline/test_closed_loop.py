"""The estimated capacity feeds back into the filter's count and resistance."""

import json
from dataclasses import replace

import pytest

from bmsd.cell.battery import Battery
from bmsd.cell.interface import Drive
from bmsd.errors import UserError
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample
from tests.lab.simulated_logs import KNOWN, Bench

NEW = KNOWN.model_copy(update={"resistance": KNOWN.resistance.model_copy(update={"growth": 2.0})})


def pipeline(method="closed-loop", name="ekf"):
    return Pipeline(Battery(NEW), replace(Estimation.named(name), capacity_method=method))


def follow(pipeline, rows):
    return [pipeline.step(Sample(*row)).belief.estimate.soc for row in rows]


@pytest.fixture(scope="module")
def worn():
    """Six simulated cycles of a cell with 80% of its capacity and 1.4 times its resistance."""
    bench = Bench(NEW.with_resistance(1.4).model_copy(update={"capacity_ah": 4.0}), dt_s=30)
    for _ in range(6):
        bench.charge().rest(600).steady(-1, 0.2).rest(600)
    return bench


def test_the_soc_of_a_worn_cell_comes_right_only_with_the_loop_closed(worn):
    closed, opened = (
        follow(pipeline(each), worn.rows) for each in ("closed-loop", "end-of-charge")
    )
    assert abs(closed[-21] - worn.socs[-21]) < 0.01
    assert abs(opened[-21] - worn.socs[-21]) > 0.02


def test_the_models_resistance_grows_with_the_capacity_lost(worn):
    ours = pipeline()
    models = [ours.estimator.filter.model]
    follow(ours, worn.rows)
    models.append(ours.estimator.filter.model)
    new_ohm, worn_ohm = (
        model.measure(model.rest_state(0.5), Drive(0, 1, 25)) - model.ocv_v(0.5, 25)
        for model in models
    )
    assert ours.health().soh == pytest.approx(0.8, abs=0.03)
    assert worn_ohm / new_ohm == pytest.approx(1 + 2 * (1 - ours.health().soh))


@pytest.mark.parametrize("name", ["ekf", "sckf", "edckf", "robust-correlated"])
def test_a_restart_goes_on_with_the_worn_model(worn, name):
    first, second = pipeline(name=name), pipeline(name=name)
    follow(first, worn.rows[:500])
    assert first.health().soh < 0.99
    assert second.restore(json.loads(json.dumps(first.save())))
    first.skip(30)
    second.skip(30)
    rows = worn.rows[500:550]
    assert follow(second, rows) == pytest.approx(follow(first, rows), abs=1e-4)


@pytest.mark.parametrize("name", ["augmented", "coulomb", "narx"])
def test_a_filter_that_cannot_be_fed_is_refused(name):
    with pytest.raises(UserError, match=f"cannot feed the filter '{name}'"):
        pipeline(name=name)

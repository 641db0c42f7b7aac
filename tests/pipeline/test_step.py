import dataclasses
import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.cell.battery import Battery
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample
from tests.daemon.rigs import CELL, pipeline, rest_v, run, simulate

PULSES_A = np.tile([0.0] * 10 + [-3.0] * 20, 20)


def test_a_pack_gives_the_soc_of_the_cell_that_it_is_made_of():
    samples, _ = simulate(0.8, PULSES_A)
    scaled = [s._replace(current_a=3 * s.current_a, voltage_v=4 * s.voltage_v) for s in samples]
    cell, pack = run(pipeline(), samples), run(pipeline(series=4, parallel=3), scaled)
    assert pack.soc == pytest.approx(cell.soc, abs=1e-9)
    assert pack.predicted_voltage_v == pytest.approx(4 * cell.predicted_voltage_v)


@pytest.mark.parametrize("name", ["ekf", "augmented"])
def test_each_cell_has_its_own_soc_and_the_extremes_set_the_packs(name):
    samples, truth = simulate([0.7, 0.55, 0.8, 0.7], PULSES_A, with_cells=True)
    pack = pipeline(name, series=4)
    run(pack, samples[:-1])
    belief = pack.step(samples[-1]).belief
    np.testing.assert_allclose(belief.cell_socs, truth, atol=0.015)
    assert belief.weakest_cell == 1
    assert belief.estimate.fullest_soc == belief.cell_socs[2]
    assert belief.estimate.soc == pytest.approx(truth[1] / (truth[1] + 1 - truth[2]), abs=0.02)


def test_cell_voltages_may_come_late_and_pause():
    samples, truth = simulate([0.6, 0.8], PULSES_A, with_cells=True)
    for index in [*range(5), *range(400, 600)]:
        samples[index] = samples[index]._replace(cell_voltages_v=())
    pack = pipeline(series=2)
    run(pack, samples[:-1])
    np.testing.assert_allclose(pack.step(samples[-1]).belief.cell_socs, truth, atol=0.03)


def test_a_small_current_from_a_large_bank_is_counted_in_full():
    cell = CELL.resized(280).model_copy(update={"self_discharge_per_month": 0.0})
    bank = Pipeline(Battery(cell), Estimation.named("coulomb", soc0=0.5))
    estimate = run(bank, (Sample(i / 10, -0.05, 3.7, 25.0) for i in range(6001)))
    assert bank.health().charge_out_ah == pytest.approx(0.05 / 6)
    assert 0.5 - estimate.soc == pytest.approx(0.05 / 6 / 280, rel=1e-6)


def test_one_wild_reading_is_gated_and_counted_but_a_lasting_one_is_believed():
    monitor = pipeline("coulomb", soc0=0.5)
    readings_a = [0, 0, -300, 0, 0]
    estimate = run(monitor, (Sample(t, i, 3.7, 25.0) for t, i in enumerate(readings_a)))
    assert estimate.soc == pytest.approx(0.5, abs=1e-6)
    assert monitor.counters()["rejected_wild"] == 1
    assert run(monitor, (Sample(t, -300, 3.7, 25.0) for t in range(5, 10))).soc < 0.45


def test_a_gap_counts_no_charge_and_widens_sigma():
    monitor = pipeline("coulomb", soc0=0.9)
    monitor.set_soc(0.9)
    before = run(monitor, (Sample(t, -2.9, 3.9, 25.0) for t in range(20)))
    after = run(monitor, [Sample(1820, -2.9, 3.9, 25.0)])
    assert after.soc == pytest.approx(before.soc, abs=1e-4)
    assert after.soc_sigma > 5 * before.soc_sigma
    assert monitor.health().charge_out_ah == pytest.approx(2.9 * 19 / 3600)


def test_a_clock_that_jumps_does_not_shut_later_samples_out():
    monitor = pipeline()
    times_s = [0, 1, 1e6, *range(2, 12)]
    accepted = [monitor.step(Sample(t, 0.0, 3.7, 25.0)).belief is not None for t in times_s]
    assert accepted == [True] * 3 + [False] * 3 + [True] * 7


def test_a_failed_filter_starts_again_from_its_soc_and_says_so():
    samples, truth = simulate(0.8, PULSES_A)
    monitor = pipeline()
    run(monitor, samples[:300])
    broken = monitor.estimator.filter
    broken.place(broken.state, np.full_like(broken.covariance, np.nan))
    assert run(monitor, samples[300:301]).was_reset
    assert run(monitor, samples[301:]).soc == pytest.approx(truth[0], abs=0.03)
    assert monitor.counters()["filter_resets"] == 1


def test_protection_sees_a_sample_that_the_screen_rejects():
    monitor = pipeline()
    for tenth in range(100):
        snapshot = monitor.step(Sample(tenth / 10, 0.0, 3.7 if tenth < 5 else 9.0, 25.0))
    assert snapshot.belief is None
    assert snapshot.control.faults


def test_an_ambient_sensor_gives_a_cell_that_warms_under_load_and_cools_at_rest():
    estimation = dataclasses.replace(Estimation.named("ekf"), temperature_is_ambient=True)
    monitor = Pipeline(Battery(CELL), estimation)
    run(monitor, simulate(0.9, [-5.8] * 100, dt_s=10)[0])
    assert 27 < monitor.estimator.drive.temperature_c < 50
    run(monitor, simulate(0.35, [0] * 200, dt_s=60, start_s=1000)[0])
    assert monitor.estimator.drive.temperature_c == pytest.approx(25, abs=0.1)


def restarted(before, name):
    after = pipeline(name)
    whole = after.restore(json.loads(json.dumps(before.save())))
    return after, whole


def test_a_restart_keeps_soc_and_totals_and_widens_sigma_for_the_downtime():
    samples, truth = simulate(0.8, PULSES_A)
    first = pipeline("augmented")
    before = run(first, samples)
    second, whole = restarted(first, "augmented")
    assert whole
    second.skip(3600)
    after = run(second, [Sample(0.0, 0.0, rest_v(truth[0]), 25.0)])
    assert after.soc == pytest.approx(before.soc, abs=0.005)
    assert after.soc_sigma > before.soc_sigma
    assert second.health().energy_out_wh == first.health().energy_out_wh
    assert second.counters()["samples"] == len(samples) + 1


def test_a_restart_recovers_when_the_battery_was_used_meanwhile():
    first = pipeline("augmented")
    run(first, simulate(0.9, PULSES_A)[0])
    second, _ = restarted(first, "augmented")
    second.skip(3600)
    samples, truth = simulate(0.4, PULSES_A)
    after = run(second, samples)
    assert abs(after.soc - truth[0]) < min(0.02, 2 * after.soc_sigma)


def test_a_change_of_filter_keeps_the_soc():
    first = pipeline("coulomb", soc0=0.31)
    first.set_soc(0.31)
    run(first, [Sample(0.0, 0.0, 3.9, 25.0)])
    second, whole = restarted(first, "ekf")
    assert not whole
    assert run(second, [Sample(0.0, 0.0, 3.9, 25.0)]).soc == pytest.approx(0.31, abs=0.005)


def near(low, high):
    return st.one_of(st.floats(low, high), st.floats(low, high), st.floats())


@pytest.mark.parametrize("name", ["ekf", "augmented"])
@given(
    st.lists(
        st.tuples(
            near(0, 100),
            near(-20, 20),
            near(4, 9),
            st.none() | near(-30, 70),
            st.lists(near(2, 4.5), max_size=3).map(tuple),
        ),
        max_size=25,
    )
)
def test_no_samples_break_the_pipeline_or_take_soc_out_of_range(name, steps):
    monitor, time_s = pipeline(name, series=2), 0.0
    for dt_s, *values in steps:
        belief = monitor.step(Sample(time_s + dt_s, *values)).belief
        if belief:
            time_s += dt_s
            assert 0 <= belief.estimate.soc <= 1
            assert 0 <= belief.estimate.soc_sigma < math.inf
            assert math.isfinite(monitor.health().max_discharge_a)
    json.dumps(monitor.save(), allow_nan=False)


@pytest.mark.parametrize("with_cells", [True, False])
def test_a_prepared_estimator_builds_no_filter_in_a_step_and_gives_the_same(
    with_cells, monkeypatch
):
    samples, _ = simulate([0.5, 0.6], [-1.0] * 5, with_cells=with_cells)
    expected = run(pipeline("augmented", series=2), samples)
    prepared = pipeline("augmented", series=2)
    prepared.estimator.prepare()
    monkeypatch.setattr(type(prepared.estimation.settings), "create", None)
    assert run(prepared, samples) == expected

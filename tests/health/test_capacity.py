import json
import math
from dataclasses import replace

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from hypothesis import given
from hypothesis import strategies as st

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.health import capacity
from bmsd.health.capacity import CAPACITY_METHODS
from bmsd.lab.fit.datasets import fit_dataset
from bmsd.logs.reader import read_log
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample

CELL = load_cell("nmc", 2.0)
FIVE_STAGES = ((1.0, 0.6), (0.5, 0.15), (0.4, 0.06), (0.3, 0.05), (0.2, 0.04))
"""The C-rate of each, and the SOC that it adds."""
every_method = pytest.mark.parametrize("method", CAPACITY_METHODS)


def legs(true_ah, stages, soc, end_v=4.2):
    """Simulated samples with the exact SOC. A stage with no current is a quarter-hour's rest."""
    for c_rate, span in stages:
        duration_s = 3600 * abs(span) * true_ah / abs(c_rate * 2.0) if c_rate else 900
        for _ in range(30):
            soc += span / 30
            yield Drive(duration_s / 30, c_rate * 2.0, 25.0), end_v - 1.0 + soc, soc


def cycles(true_ah, count, end_v=4.2):
    stages = [(0, 0), *[*FIVE_STAGES, (0, 0), (-1.0, -0.9), (0, 0)] * count]
    return list(legs(true_ah, stages, 0.1, end_v))


def fed(method, samples):
    estimator = CAPACITY_METHODS[method](CELL)
    for sample in samples:
        estimator.step(*sample)
    return estimator


@every_method
@pytest.mark.parametrize("true_ah", [1.6, 2.2])
def test_the_true_capacity_is_found_and_lies_within_sigma(method, true_ah):
    estimator = fed(method, cycles(true_ah, 20))
    assert estimator.capacity_ah == pytest.approx(true_ah, rel=0.005)
    assert abs(estimator.capacity_ah - true_ah) < estimator.capacity_sigma_ah < 0.03 * true_ah


def test_the_baseline_is_a_textbook_scalar_kalman_filter():
    peer = KalmanFilter(1, 1)
    peer.x[:], peer.P[:], peer.H[:] = 2.0, (capacity.START_SIGMA * 2.0) ** 2, 1
    peer.Q[:] = 0.9 * (capacity.AGEING_SIGMA * 2.0) ** 2
    for _ in range(3):
        peer.predict()
        peer.update(1.7, R=(peer.x.item() * capacity.SPAN_SIGMA / 0.9) ** 2)
    assert fed("kalman", cycles(1.7, 3)).capacity_ah == pytest.approx(peer.x.item())


def test_the_compensator_follows_the_papers_loop_integrated_second_by_second():
    charge_s = sum(3600 * span * 1.7 / (c_rate * 2.0) for c_rate, span in FIVE_STAGES)
    modelled_ah = estimate_ah = 2.0 * 4.1 / 4.2
    integral_ah = 0.0
    for _ in range(round(charge_s)):
        integral_ah += 0.08e-3 * (1.7 - estimate_ah)
        estimate_ah = modelled_ah + 0.43e-3 * (1.7 - estimate_ah) + integral_ah
    estimator = fed("end-of-charge", cycles(1.7, 1, end_v=4.1))
    assert estimator.capacity_ah == pytest.approx(estimate_ah, abs=1e-4)


def test_a_charge_that_stops_early_keeps_the_last_end_voltage():
    half_charge = legs(2.0, [(0, 0), (1.0, 0.4), (0.1, 0.1), (0, 0)], 0.1)
    assert fed("end-of-charge", half_charge).capacity_ah == pytest.approx(2.0)


def test_regeneration_and_pauses_do_not_split_a_discharge():
    drive = [(0, 0), *[(-1.0, -0.06), (0.5, 0.01), (-1.0, -0.05), (0, 0)] * 4]
    assert fed("kalman", legs(1.6, drive, 1.0)).capacity_ah < 1.8


@every_method
def test_shallow_cycles_teach_nothing(method):
    estimator = fed(method, legs(1.6, [(0, 0), *[(1.0, 0.1), (-1.0, -0.1)] * 10], 0.5))
    assert (estimator.capacity_ah, estimator.capacity_sigma_ah > 0.2) == (2.0, True)


@every_method
def test_a_swing_that_the_charge_cannot_explain_is_ignored(method):
    assert fed(method, cycles(0.3, 3)).capacity_ah == pytest.approx(2.0)


@pytest.mark.parametrize(("method", "sign"), [("end-of-charge", 1), ("kalman", -1)])
def test_nothing_is_measured_across_a_gap(method, sign):
    estimator = fed(method, legs(2.0, [(0, 0), (sign, sign * 0.25)], 0.5 - sign * 0.4))
    estimator.interrupt()
    for sample in legs(2.0, [(sign, sign * 0.25), (0, 0)], 0.5 + sign * 0.1):
        estimator.step(*sample)
    assert estimator.capacity_ah == 2.0


@every_method
@given(cut=st.integers(0, 400))
def test_a_restored_estimator_continues_exactly(method, cut):
    samples = cycles(1.7, 2)
    second = CAPACITY_METHODS[method](CELL)
    second.restore(json.loads(json.dumps(fed(method, samples[:cut]).save())))
    for sample in samples[cut:]:
        second.step(*sample)
    assert second.save() == fed(method, samples).save()


@every_method
@pytest.mark.parametrize(
    "damage", [{"capacity_ah": math.nan}, {"variance": -1}, {"swing": {"x": 1}}, {"swing": 3}]
)
def test_a_damaged_save_is_refused_and_changes_nothing(method, damage):
    estimator = CAPACITY_METHODS[method](CELL)
    before = estimator.save()
    with pytest.raises((ValueError, KeyError, TypeError)):
        estimator.restore(fed(method, cycles(1.7, 1)).save() | damage)
    assert estimator.save() == before


@every_method
@given(seed=st.integers(0, 1000))
def test_any_samples_leave_a_plausible_capacity(method, seed):
    rows = np.random.default_rng(seed).uniform([0.01, -4, 2, 0], [3000, 4, 4.5, 1], (200, 4))
    estimator = fed(method, [(Drive(dt, a, 25.0), v, soc) for dt, a, v, soc in rows])
    assert 0.4 < estimator.capacity_ah < 4
    assert 0 < estimator.capacity_sigma_ah < 1


@every_method
def test_the_pipeline_finds_the_capacity_of_a_really_worn_cell(method, data_dir):
    new = fit_dataset("cs2-35", data_dir).cell
    log = read_log(data_dir / "calce-cs2-35/CS2_35_11_01_10.xlsx")
    pipeline = Pipeline(Battery(new), replace(Estimation.named("ekf"), capacity_method=method))
    for row in zip(log.time_s, log.current_a, log.voltage_v, strict=True):
        pipeline.step(Sample(*row))
    counted_ah = log.counter_ah[log.cycle == log.cycle[-1] - 1]
    measured_ah = counted_ah.max() - counted_ah[-1]
    assert measured_ah < 0.92 * new.capacity_ah
    assert pipeline.health().capacity_ah == pytest.approx(measured_ah, rel=0.03)

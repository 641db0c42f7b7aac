"""The counter, the scores and the scenarios, on logs whose answers are known."""

import math
from dataclasses import replace

import numpy as np
import pytest

from bmsd.bench.field import scenarios
from bmsd.bench.field.batteries import BUS, HOME_BANK, ServiceLog, load_lco, load_real
from bmsd.bench.field.counter import count
from bmsd.bench.field.scoring import Run, average, score
from tests.support import DATA_DIR, require, run_bmsd


def log_of(time_s, current_a=0.0, cell_v=3.3, reference_soc=0.5, full=False, bms_soc=math.nan):
    """Four cells of 100 Ah."""
    time_s = np.array(time_s, dtype=float)
    columns = np.broadcast_arrays(time_s, current_a, 4 * np.array(cell_v), 25.0)
    truth = np.broadcast_arrays(time_s, reference_soc, full, bms_soc)[1:]
    return ServiceLog("lfp", 100.0, 4, *columns, np.empty((len(time_s), 0)), *truth)


def test_the_counter_starts_half_full_and_stops_at_its_ends():
    log = log_of(900 * np.arange(7), [-100, -100, -100, -100, 100, 100, 100])
    assert count(log) == pytest.approx([0.5, 0.25, 0, 0, 0, 0.25, 0.5])


@pytest.mark.parametrize(
    ("current_a", "cell_v", "is_full"),
    [(0, 3.431, True), (20, 3.48, False), (20, 3.491, True), (-20, 3.42, False)],
)
def test_the_counter_reads_full_at_a_voltage_that_rises_with_charge(current_a, cell_v, is_full):
    assert count(log_of([0], current_a, cell_v)) == [1.0 if is_full else 0.5]


def test_the_counter_bridges_an_outage_but_not_a_night():
    assert count(log_of([0, 360, 36000], -10.0)) == pytest.approx([0.5, 0.49, 0.49])


def test_each_figure_of_a_score():
    reference = [0.5, 0.6, math.nan, 0.9, 1.0]
    log = log_of(range(5), reference_soc=reference, full=[0, 0, 0, 0, 1], bms_soc=0.6)
    log = replace(log, full=log.full > 0)
    run = Run(log, np.array([0.51, 0.575, 0.0, 0.8, 0.965]), np.array([0.01, 0.01, 9, 0.02, 0.02]))
    assert score(run)._asdict() == pytest.approx(
        {
            "error": 4.25,
            "counter_error": 25,
            "bms_error": 20,
            "sigma": 1.5,
            "within_band": 0.5,
            "within_band_and_point": 0.75,
            "worst_error": 4.25,
            "worst_counter_error": 25,
            "lowest_full": 96.5,
        }
    )
    assert score(run, 1, 4).error == pytest.approx(6.25)
    assert math.isnan(score(run, 1, 4).lowest_full)


def test_a_rejected_row_is_scored_with_the_reading_before_it():
    log = log_of(range(3), reference_soc=[0.8, 0.8, 0.5])
    run = Run(log, np.array([math.nan, 0.8, math.nan]), np.array([math.nan, 0.01, math.nan]))
    assert score(run).error == pytest.approx(20)


def test_an_average_keeps_the_worst_run_and_counts_each_once():
    def scored(rows, soc, full):
        log = log_of(range(rows), reference_soc=1.0, full=full)
        return score(Run(log, np.full(rows, soc), np.full(rows, 0.01)))

    both = average([scored(100, 0.99, True), scored(1, 0.93, True), scored(1, 0.9, False)])
    assert (both.error, both.worst_error, both.lowest_full) == pytest.approx((6, 10, 93))
    assert both.within_band == pytest.approx(1 / 3)
    assert math.isnan(both.bms_error)


def test_outages_take_five_minutes_of_every_two_hours():
    kept = scenarios.with_outages(log_of(np.arange(1000, 1000 + 86401, 60)))
    steps_s = np.diff(kept.time_s)
    assert steps_s[steps_s > 60].tolist() == [360] * 12


@pytest.mark.parametrize(("sign", "read_a"), [(1, [0.5, 99.5]), (-1, [-0.5, 100.5])])
def test_a_cheap_sensors_offset_and_gain_are_opposed(sign, read_a):
    cheap = scenarios.with_cheap_sensor(log_of([0, 1], [0.0, 100.0]), sign)
    assert cheap.current_a == pytest.approx(read_a)


def test_boots_are_spread_under_discharge_and_last_a_day():
    time_s = np.arange(0, 9 * 86400, 600)
    phase = 2 * np.pi * time_s / 86400
    log = log_of(time_s, 10 * np.cos(phase), reference_soc=0.7 + 0.3 * np.sin(phase))
    boots = scenarios.boot_logs(log)
    assert [boot.time_s[0] // 86400 for boot in boots] == list(range(8))
    for boot in boots:
        assert (boot.current_a[0] < 0, boot.reference_soc[0] < 0.9, len(boot.time_s)) == (1, 1, 144)


def test_the_estimator_sees_none_of_the_truth():
    log = log_of(60 * np.arange(30), -10.0)
    told = replace(log, reference_soc=log.reference_soc / 2, full=~log.full, bms_soc=log.time_s)
    one, other = (scenarios.follow(scenarios.new_estimator(x, "augmented"), x) for x in (log, told))
    np.testing.assert_array_equal(one.soc, other.soc)


@pytest.mark.parametrize("battery", [HOME_BANK, BUS])
def test_tuning_sees_only_what_precedes_the_scored_part(battery):
    require((DATA_DIR / "field").is_dir(), "the field recordings are missing")
    log, start_s = load_real(battery, DATA_DIR)
    fit, fit_start_s = load_real(battery, DATA_DIR, fit_only=True)
    assert fit_start_s == 0 < fit.time_s[-1] < start_s < log.time_s[-1]
    assert np.isnan(log.scored_from(start_s).reference_soc[: len(fit.time_s)]).all()
    assert np.median(log.voltage_v) / log.series == pytest.approx(3.3, abs=0.05)


def test_the_lco_cells_reference_runs_from_full_to_empty():
    require((DATA_DIR / "calce-cs2-35").is_dir(), "the LCO cell's recordings are missing")
    log, starts_s = load_lco(DATA_DIR, slice(200, 205))
    assert log.voltage_v[log.full] == pytest.approx([4.2] * len(starts_s), abs=0.01)
    assert log.reference_soc[log.voltage_v < 2.8].max() < 0.01
    halfway = (abs(log.reference_soc - 0.5) < 0.02) & (log.current_a < -1)
    assert log.voltage_v[halfway] == pytest.approx(3.65, abs=0.05)


def test_tuning_figures_cannot_reach_the_docs(tmp_path):
    result = run_bmsd("bench", "field", "--tuning", "--write", tmp_path)
    assert result.returncode == 2
    assert "--tuning" in result.stderr

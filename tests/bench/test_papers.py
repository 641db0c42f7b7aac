"""The quick subsets of the Kalman filters' benchmarks, on the real recordings."""

from dataclasses import replace

import numpy as np
import pytest

from bmsd.bench.accuracy import filter_choice
from bmsd.bench.cost import speed
from bmsd.bench.definitions import Trial
from bmsd.bench.papers import closed_loop, dual, ensemble, invariant, pulses, robust
from bmsd.bench.scenarios import Recording, load_recording, run_trial, score
from bmsd.bench.suite import Options
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.pipeline.estimator import Estimation


@pytest.fixture
def quick(data_dir):
    return Options(data_dir, quick=True)


def records(table):
    return [dict(zip(table.columns, row, strict=True)) for row in table.rows]


def percent(text):
    return float(text.split("%")[0])


@pytest.mark.parametrize(("name", "points"), [("iekf", 0.8), ("sckf", 1.3)])
def test_from_five_starts_on_us06_the_filter_is_as_good_as_reported(quick, name, points):
    (table,) = invariant.run(replace(quick, filters=(name,)))
    (ours,) = [row for row in records(table) if row["Setup"] == "bmsd's defaults"]
    assert max(float(ours[key]) for key in ours if key.startswith("From")) <= points


def test_edckf_follows_variable_pulses_and_udds_from_a_start_under_load(quick):
    pulsed, udds = records(*dual.run(replace(quick, filters=("edckf",))))
    ours, reported = pulsed["`edckf`"].split()
    assert float(ours) <= 1.3
    assert reported == "(0.65)"
    assert float(udds["Full model"].split("–")[1]) <= 1.3


def test_the_recorded_pulses_count_the_discharges_that_were_not_logged(data_dir):
    recording = pulses.recorded_pulses(data_dir, load_cell("panasonic-18650pf"))
    counted = np.cumsum(recording.current_a * np.diff(recording.time_s, prepend=0)) / 3600 / 2.9
    assert recording.soc[-1] < 0.1
    assert 1 + counted == pytest.approx(recording.soc, abs=0.02)


def test_the_simulated_charge_fills_the_cell_between_us06_and_fuds(data_dir):
    paths = next(data_dir.glob("calce-a123/fit/*US06-25-*")), ensemble.find_fuds(data_dir, 25)
    joined = ensemble.joined_by_a_charge(*(load_recording(path, 1.064) for path in paths))
    assert np.diff(joined.time_s).min() > 0
    assert np.abs(np.diff(joined.soc)).max() < 0.005


def test_over_twelve_cycles_the_closed_loop_reaches_the_papers_bound(monkeypatch):
    monkeypatch.setattr(closed_loop, "STEP_S", 30.0)
    monkeypatch.setattr(closed_loop, "map_jobs", lambda function, jobs, _: map(function, jobs))
    (row,) = records(closed_loop.closed_loop_table(Options(quick=True)))
    assert float(row["Closed"]) < float(row["Open"]) < float(row["Counter"])
    assert float(row["Closed, worst of cycle 12"]) < 0.7 < float(row["Open, worst of cycle 12"])


def test_the_counter_is_never_scored_with_a_wrong_guess():
    cell = load_cell("panasonic-18650pf")
    recording = pulses.simulated_pulses(cell, pulses.CONSTANT).part(slice(300))
    track = run_trial(Estimation.named("coulomb"), cell, recording, Trial(guess=0.5))
    assert score([track]).error < 2


def test_the_fit_of_ocv_and_one_resistor_finds_both():
    soc, current_a = np.linspace(1, 0, 500), np.random.default_rng(0).uniform(-3, 1, 500)
    voltage_v = 3.2 + 0.9 * soc + 0.04 * current_a
    recording = Recording("", 2.9, np.arange(500.0), current_a, voltage_v, np.full(500, 25), soc)
    model = EscModel(dual.resistor_cell(load_cell("panasonic-18650pf"), [recording]))
    state = model.rest_state(np.array([0.2, 0.7]))
    assert model.measure(state, Drive(1.0, -2.0, 25.0)) == pytest.approx([3.3, 3.75])


def test_on_the_impedance_model_the_robust_band_holds_where_the_ekfs_fails(quick):
    (table,) = robust.run(quick)
    rows = records(table)
    assert all(percent(row["Robust in 2σ"]) >= 90 for row in rows)
    (steady,) = [row for row in rows if row["F"] == robust.CONSTANT]
    assert percent(steady["EKF in 2σ"]) < 50


def test_the_table_of_filters_scores_both_chemistries(quick):
    (row,) = records(*filter_choice.run(quick))
    assert max(float(row[f"{cell} {scenario}"]) for cell in ("NCA", "LFP") for scenario in "AC") < 3


def test_the_speed_suite_sets_each_filter_beside_its_peer(quick):
    targets, _ = speed.run(quick)
    assert [(row["Filter"], row["Against"]) for row in records(targets)] == [
        ("`ekf`", "filterpy's EKF"),
        ("`ekf`", "96 steps of filterpy's EKF"),
        ("`ukf`", "filterpy's UKF"),
    ]

"""The quick subsets of the Kalman filters' benchmarks, on the real recordings."""

from dataclasses import replace

import numpy as np
import pytest

from bmsd.bench.accuracy import filter_choice
from bmsd.bench.cost import speed
from bmsd.bench.papers import dual, invariant, robust
from bmsd.bench.scenarios import Recording
from bmsd.bench.suite import Options
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel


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


def test_edckf_follows_udds_from_a_start_under_load(quick):
    (table,) = dual.run(replace(quick, filters=("edckf",)))
    (ours,) = [row for row in records(table) if row["Model"] == "full"]
    assert float(ours["UDDS"]) <= 1.3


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

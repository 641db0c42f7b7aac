"""Guards on the default filter's accuracy, and the benchmark that measures it."""

import io
from functools import cache

import numpy as np
import pytest

from bmsd.bench import report
from bmsd.bench.accuracy import health
from bmsd.bench.accuracy.ageing import load_cycles
from bmsd.bench.definitions import Trial, find_logs, load_campaign, load_scenarios
from bmsd.bench.scenarios import Track, load_recording, run_trial, score
from bmsd.bench.suite import SUITES, Table, find_suite
from bmsd.cell.file import load_cell
from bmsd.lab.fit.datasets import fit_dataset
from bmsd.lab.fit.fitting import fit_cell
from bmsd.lab.fit.request import Request
from bmsd.logs.reader import read_log
from bmsd.pipeline.estimator import Estimation
from tests.support import run_bmsd

PANASONIC, A123 = "panasonic-18650pf", "a123-18650"
LOGS = {
    PANASONIC: "panasonic-18650pf/25degC/test/*HWFTa*",
    A123: "calce-a123/test/*FUDS-25-*",
}


@cache
def recording(name, data_dir):
    return load_recording(find_logs(data_dir, [LOGS[name]])[0], load_campaign(name).capacity_ah)


@pytest.mark.parametrize(
    ("name", "scenario", "most_points"),
    [
        (PANASONIC, "A", 0.3),
        (PANASONIC, "B", 0.5),
        (PANASONIC, "C", 0.35),
        (PANASONIC, "D", 1.5),
        (A123, "A", 0.4),
        (A123, "B", 3.5),
        (A123, "C", 0.8),
        (A123, "D", 4.0),
    ],
)
def test_the_default_filter_meets_its_target_with_an_honest_band(
    data_dir, name, scenario, most_points
):
    trials = load_scenarios()[scenario].trials[: 1 if scenario == "A" else 2]
    cell, log = load_cell(name), recording(name, data_dir)
    result = score([run_trial(Estimation.named(), cell, log, trial) for trial in trials])
    assert result.error < most_points
    assert result.coverage > (0.75 if scenario == "D" else 0.9)


def test_a_cell_fitted_in_the_warm_keeps_an_honest_band_in_the_cold(data_dir):
    warm = [f"{PANASONIC}/25degC/fit/*{name}*" for name in ("Cycle_1", "C20")]
    cell = fit_cell(map(read_log, find_logs(data_dir, warm)), Request(capacity_ah=2.9)).cell
    cold = find_logs(data_dir, [f"{PANASONIC}/n10degC/fit/*{name}*" for name in ("Cycle_1", "HWF")])
    start = Trial(start_fraction=0.2)
    logs = [load_recording(path, 2.9) for path in cold]
    assert score([run_trial(Estimation.named(), cell, log, start) for log in logs]).coverage > 0.8


def test_a_real_charge_is_tracked_to_full(data_dir):
    path = find_logs(data_dir, ["panasonic-18650pf/25degC/test/*Charge1*"])[0]
    log = load_recording(path, 2.9, ends_full=True)
    track = run_trial(Estimation.named(), load_cell(PANASONIC), log, Trial())
    assert score([track]).error < 1.5
    assert track.soc[-1] > 0.99


def test_replay_gives_what_the_benchmark_gives(data_dir):
    path = find_logs(data_dir, [LOGS[A123]])[0]
    done = run_bmsd("replay", path, "--cell", A123, "--soc0", 0.5, "--out", "-")
    assert done.returncode == 0, done.stderr
    rows = np.genfromtxt(io.StringIO(done.stdout), delimiter=",", names=True)
    track = run_trial(Estimation.named(), load_cell(A123), recording(A123, data_dir), Trial())
    replayed = np.interp(track.time_s, rows["time_s"] - rows["time_s"][0], rows["soc"])
    assert np.abs(replayed - track.soc).mean() < 0.002


def test_capacity_follows_a_real_cell_that_fades(data_dir):
    cycles = load_cycles(data_dir)[:12]
    figures = health.follow_capacity(fit_dataset("cs2-35", data_dir).cell, cycles)
    assert cycles[-1].capacity_ah < 0.975 * cycles[0].capacity_ah
    assert figures[-1]["capacity_ah"] == pytest.approx(cycles[-1].capacity_ah, rel=0.02)


def test_a_score_is_in_points_and_weighs_runs_alike():
    def track(errors, sigma):
        zeros = np.zeros(len(errors))
        return Track(zeros, np.array(errors), zeros + sigma, zeros)

    result = score([track([0.01, -0.03], 0.01), track([0.04] * 10, 0.03)])
    assert result == pytest.approx((3.0, 4.0, 2.0, 0.75))


def test_a_table_replaces_only_what_stands_between_its_markers(tmp_path):
    page = tmp_path / "page.md"
    other = "<!-- table:other -->\nkept\n<!-- /table -->\n"
    page.write_text(f"before\n<!-- table:key -->\nold\n<!-- /table -->\n{other}")
    assert report.write_table(Table("key", "Title", ["A"], [["x|y"]]), tmp_path) == [page]
    table = "| A    |\n| ---- |\n| x\\|y |"
    assert page.read_text() == f"before\n<!-- table:key -->\n{table}\n<!-- /table -->\n{other}"


@pytest.mark.parametrize("name", SUITES)
def test_every_suite_can_be_loaded(name):
    assert callable(find_suite(name))


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        (["acuracy"], "accuracy"),
        (["all"], "--data"),
        (["--filter", "kalman"], "ekf"),
        (["--quick", "--write", "."], "drop --quick"),
    ],
)
def test_a_mistake_is_explained(tmp_path, arguments, remedy):
    done = run_bmsd("bench", *arguments, "--data", tmp_path, cwd=tmp_path)
    assert done.returncode == 2
    assert remedy in done.stderr
    assert "Traceback" not in done.stderr

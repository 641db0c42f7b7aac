import os
import subprocess

import numpy as np
import pytest

from bmsd.bench.accuracy.model import voltage_table
from bmsd.bench.suite import Options
from bmsd.cell.file import find_cell, read_cell
from bmsd.cell.model import EscModel
from bmsd.lab.fit.datasets import build_preset, dataset_logs, fit_dataset
from bmsd.lab.fit.regression.residual import rms_error_v
from tests.lab.simulated_logs import Bench, write_csv
from tests.support import BMSD, run_bmsd

SOC = np.linspace(0.05, 1, 20)


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return write_csv(Bench(dt_s=5).drive(0.4).log(), tmp_path_factory.mktemp("logs") / "drive.csv")


def test_a_fit_writes_a_cell_and_a_plot_and_says_what_it_does_not_know(log, tmp_path):
    out, plot = tmp_path / "mine.toml", tmp_path / "fit.png"
    result = run_bmsd("fit", log, "--capacity-ah", 5, "--out", out, "--plot", plot)
    assert result.returncode == 0, result.stderr
    for words in ("drive.csv", " mV", "Not covered:", "SOC below", "Check the limits, 3 to 4.2 V"):
        assert words in result.stdout
    assert read_cell(out).command.startswith("bmsd fit ")
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--capacity-ah", "0"], "--capacity-ah: should be greater"),
        (["--temperature-c", "warm"], "not a number"),
        (["--plot", "/proc/fit.png"], "cannot write"),
        (["--out", "-"], "name a file"),
        (["--plot", "fit.gif"], ".png, .svg or .pdf"),
    ],
)
def test_a_mistake_gives_one_message_and_keeps_the_old_file(log, tmp_path, flags, message):
    (out := tmp_path / "mine.toml").write_text("old")
    result = run_bmsd("fit", log, "--capacity-ah", 5, "--out", out, *flags)
    assert (result.returncode, out.read_text()) == (2, "old")
    assert message in result.stderr


def test_the_cell_is_written_even_if_nobody_reads_the_report(log, tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    command = [BMSD, "fit", log, "--capacity-ah", "5", "--out", tmp_path / "mine.toml"]
    subprocess.run(command, stdout=writer, stderr=writer)
    os.close(writer)
    assert read_cell(tmp_path / "mine.toml").capacity_ah == 5


def test_a_log_is_never_overwritten(log):
    before = log.read_bytes()
    assert run_bmsd("fit", log, "--capacity-ah", 5, "--out", log).returncode == 2
    assert log.read_bytes() == before


def test_the_built_in_a123_cell_is_what_its_command_makes(data_dir, tmp_path):
    logs, out = dataset_logs("a123-18650", data_dir), tmp_path / "a123-18650.toml"
    assert run_bmsd("fit", *logs, "--capacity-ah", 1.064, "--out", out).returncode == 0
    made, shipped = EscModel(read_cell(out)), EscModel(find_cell("a123-18650"))
    assert made.ocv_v(SOC, 25) == pytest.approx(shipped.ocv_v(SOC, 25), abs=0.002)
    assert made.resistance_ohm(SOC, 5, 60) == pytest.approx(
        shipped.resistance_ohm(SOC, 5, 60), 0.03
    )


def test_the_built_in_cells_meet_their_voltage_targets(data_dir):
    rows = voltage_table(Options(data_dir)).rows
    for (*_, mean_mv, _), target_mv in zip(rows, (8, 40, 12), strict=True):
        assert float(mean_mv) <= target_mv


def test_a_charge_a_rest_and_a_drive_in_one_real_workbook_are_fitted(data_dir):
    fit = fit_dataset("inr18650-20r", data_dir)
    assert (fit.cell.min_v, fit.cell.max_v) == (2.5, 4.2)
    assert max(map(rms_error_v, fit.held_out)) < 0.015


def test_a_preset_can_be_made_without_the_cell_that_it_is_scored_on(data_dir):
    preset = build_preset("nmc", data_dir, without="panasonic-18650pf")
    member = fit_dataset("inr18650-20r", data_dir).cell
    assert preset.ocv.voltage_v == member.ocv.voltage_v
    assert (preset.preset, preset.capacity_ah) == (True, 1)


def test_real_sweeps_make_a_cell_that_the_robust_filter_runs_on(data_dir, tmp_path):
    folder, out = data_dir / "panasonic-18650pf/25degC", tmp_path / "circuit.toml"
    arguments = ["fit", *sorted(folder.glob("eis/*"))[6:7], "--capacity-ah", 2.9, "--out", out]
    assert "add --cell" in run_bmsd(*arguments).stderr
    assert "Warburg R" in run_bmsd(*arguments, "--cell", "panasonic-18650pf").stdout
    (discharge,), rows = folder.glob("capacity/*3349*"), tmp_path / "rows.csv"
    run_bmsd("replay", discharge, "--cell", out, "--filter", "robust", "--out", rows)
    # A 1 C discharge from full is half way after half an hour.
    replayed = np.genfromtxt(rows, delimiter=",", names=True)
    assert np.interp(1800, replayed["time_s"], replayed["soc"]) == pytest.approx(0.5, abs=0.06)

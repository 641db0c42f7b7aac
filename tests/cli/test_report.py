import json
import os
import re

import numpy as np
import pytest

from bmsd.cli.app import build_app
from bmsd.daemon.recorder import Recorder, RecorderSettings
from bmsd.errors import UserError
from bmsd.replay.report import survey
from tests.replay.made_up import FLAGS, STEP_S, blocks, house, rows, write
from tests.support import run_bmsd


@pytest.fixture
def report(tmp_path, capsys, monkeypatch):
    """Gives the figures, and the page's sections by their ids."""
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(log, *flags):
        path = write(tmp_path / "log.csv", log) if isinstance(log, dict) else log
        out = tmp_path / "report.html"
        arguments = ["report", str(path), *FLAGS, f"--out={out}", "--json", *flags]
        build_app(["report"])(arguments, standalone_mode=False)
        page = out.read_text()
        assert not re.search(r"\b(nan|inf|None)\b", page)
        sections = dict(re.findall(r'<section id="(\w+)">(.*?)</section>', page))
        return json.loads(capsys.readouterr().out), sections | {"page": page}

    return run


def test_it_finds_what_the_real_home_bank_overcounts_without_matplotlib(data_dir, tmp_path):
    (tmp_path / "matplotlib.py").write_text("raise ImportError")
    log = data_dir / "field/fit/home-bank.csv.gz"
    result = run_bmsd(
        "report", log, "--cell=lfp", "--capacity-ah=280", "--series=8", "--parallel=2",
        "--out", tmp_path / "r.html", "--json", env=os.environ | {"PYTHONPATH": str(tmp_path)},
    )  # fmt: skip
    found = json.loads(result.stdout)
    _, current_a, full = np.loadtxt(log, delimiter=",", skiprows=1, usecols=(0, 1, 5)).T
    fulls = np.flatnonzero(full)
    between_a = current_a[fulls[0] + 1 : fulls[-1] + 1]
    expected = between_a.clip(min=0).sum() / -between_a.clip(max=0).sum() - 1
    assert found["full_charges"] == len(fulls)
    assert found["charge_overcount"] == pytest.approx(expected, abs=0.003)
    assert "more in than out" in (tmp_path / "r.html").read_text()


def test_a_sound_battery_is_told_so_and_what_its_log_lacks(report):
    log = house()
    found, page = report(log)
    assert (found["full_charges"], found["dead_band_a"], found["bms"]) == (4, None, None)
    given_wh = -np.minimum(log["current_a"] * log["voltage_v"], 0)[1:].sum() * STEP_S / 3600
    assert found["use"]["energy_out_wh"] == pytest.approx(given_wh)
    full_h = np.sum(log["truth"] > 0.95) * STEP_S / 3600
    assert found["use"]["full_h"] == pytest.approx(full_h, rel=0.1)
    assert "Fine" in page["sensor"]
    assert all("Cannot tell" in page[topic] for topic in ("bms", "cells", "temperature"))


@pytest.mark.parametrize(
    ("fault", "asymmetry", "offset_a", "advice"),
    [({"gain_in": 1.08}, 0.077, 0.0, "clamp meter"), ({"offset_a": -0.4}, 0.0, -0.4, "its zero")],
)
def test_a_gain_and_an_offset_are_told_apart(report, fault, asymmetry, offset_a, advice):
    found, page = report(house(**fault))
    assert found["sensor"]["gain_asymmetry"] == pytest.approx(asymmetry, abs=0.02)
    assert found["sensor"]["offset_a"] == pytest.approx(offset_a, abs=0.06)
    assert re.findall("clamp meter|its zero", page["sensor"]) == [advice]


def test_charge_that_a_gap_hides_is_not_blamed_on_the_sensor(report):
    log = house()
    found, page = report(rows(log, abs(log["time_s"] / 3600 - 30) > 4))
    assert found["charge_overcount"] > 0.15
    assert "more in than out" not in page["sensor"]


def test_a_dead_band_is_found_but_a_coarse_resolution_is_none(report):
    log = house(days=2)
    coarse = log | {"current_a": log["current_a"].round()}
    assert report(coarse)[0]["dead_band_a"] is None
    log["current_a"][abs(log["current_a"]) < 1] = 0
    assert report(log)[0]["dead_band_a"] == pytest.approx(1.0, abs=0.02)


def test_a_bms_a_bad_terminal_an_imbalance_and_a_frosty_charge_are_each_named(report):
    log = house(days=2)
    is_full = log["truth"] > 0.995
    log["bms_soc"] = np.where(is_full, 100, 100 * log["truth"] - 12).round()
    log["temperature_c"] = np.where(log["time_s"] < 17 * 3600, -3.0, 10.0)
    extra_v = [0, 0.002 * log["current_a"], 0.13 * is_full, 0]
    log |= {f"cell{n + 1}_v": (log["voltage_v"] / 4 + extra_v[n]).round(3) for n in range(4)}
    found, page = report(log)
    misses = [miss["bms_soc"] - miss["soc"] for miss in found["bms"]["before_full"]]
    assert misses == pytest.approx([-0.12, -0.12], abs=0.025)
    assert "too low" in page["bms"]
    assert found["cells"]["extra_resistance_ohm"] == pytest.approx([0, 0.002, 0, 0], abs=1e-4)
    assert all(text in page["cells"] for text in ("terminals of cell 2", "out of balance"))
    assert "Cell 3 was the fullest" in page["cells"]
    assert "charged below 0 °C for 2 hours" in page["temperature"]


@pytest.mark.parametrize("count", [2, 300])
def test_a_short_log_claims_nothing(report, count):
    found, page = report(rows(house(days=1), slice(count)))
    assert (found["full_charges"], found["charge_overcount"], found["sensor"]) == (0, None, None)
    assert all("Cannot tell" in page[topic] for topic in ("sensor", "capacity", "use"))


def test_a_long_log_is_thinned_and_tells_the_same(report, monkeypatch):
    log = house(days=2)
    whole, whole_page = report(log)
    monkeypatch.setattr(survey, "MOST_KEPT_ROWS", 300)
    thinned, page = report(log)
    assert len(page["soc"]) < len(whole_page["soc"]) / 2
    assert thinned["use"] == pytest.approx(whole["use"], rel=0.1)


def test_it_reads_the_recorders_folder_whose_name_stays_text(report, tmp_path):
    folder = tmp_path / "<b>shed"
    recorder = Recorder(RecorderSettings(folder=folder), folder)
    recorder.start()
    for sample in blocks(house(days=1))[0].samples():
        recorder.add(sample, 1.8e9 + sample.time_s)
    recorder.close()
    found, page = report(folder)
    assert found["full_charges"] == 1
    assert "&lt;b&gt;shed" in page["page"]
    assert "<b>shed" not in page["page"]
    assert "from 15 January 2027" in page["page"]


def test_a_wrong_battery_gets_a_warning_and_no_verdict_and_a_log_is_never_replaced(
    report, tmp_path
):
    _, page = report(rows(house(days=1), slice(60)), "--series=3")
    assert "Do not trust this report" in page["page"]
    assert "Fine" not in page["page"]
    with pytest.raises(UserError, match="is also an input"):
        report(tmp_path / "log.csv", f"--out={tmp_path / 'log.csv'}")

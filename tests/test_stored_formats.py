"""What a release stored must open whole in every later one. Never edit the files in `stored/`.

They come from the daemon on a simulated cell, charged to 80%.
"""

import shutil

import pytest

from bmsd.daemon.config import parse_config
from bmsd.daemon.state.disk import Disk
from bmsd.logs.reader import open_log
from tests.support import ROOT

VERSION_1 = ROOT / "tests" / "stored" / "v1"


def test_a_cell_file_and_a_state_file_of_version_1_open_whole(tmp_path):
    folder = shutil.copytree(VERSION_1, tmp_path / "v1")
    values = {
        "name": "shed",
        "state_dir": ".",
        "battery": {"cell": "cell.toml"},
        "source": {"driver": "simulator"},
        "charger": {"driver": "simulator", "supply_v": 12, "current_a": 1.45, "soc_target": 0.8},
    }
    pipeline = Disk(parse_config(values, folder / "bmsd.toml")).resume().pipeline
    assert pipeline.estimator.filter.state[0, 0] == pytest.approx(0.79905, abs=1e-5)
    assert pipeline.estimator.extras()["capacity_sigma_ah"] > 0
    assert pipeline.supervisor.control.charger.phase == "done"
    assert pipeline.counters()["samples"] == 3000
    assert pipeline.save()["energy"]["energy_in_wh"] == pytest.approx(6.12323, abs=1e-5)


def test_a_recording_of_version_1_opens_whole():
    samples = list(open_log(VERSION_1 / "simulated-recording.bdf.csv"))
    assert [sample.time_s for sample in samples] == list(range(2, 62, 2))
    assert [sample.current_a for sample in samples] == pytest.approx([-1.0] * 30, abs=0.03)

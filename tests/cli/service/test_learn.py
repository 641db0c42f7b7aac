import json
import time
from datetime import UTC, datetime

import pytest

from bmsd.cli.app import build_app
from bmsd.daemon.config import load_config
from bmsd.daemon.host.locks import locked_state
from bmsd.daemon.state.disk import Disk
from bmsd.daemon.state.downtime import Downtime
from bmsd.errors import UserError
from bmsd.sample import Sample
from tests.drivers.home_assistant.made_up import TOKEN, MadeUpHomeAssistant
from tests.replay.made_up import FLAGS, house, rows, write

CONFIG = """
state_dir = "state"
battery = { cell = "lfp", series = 4, capacity_ah = 100 }
source = { driver = "serial", port = "no-port" }
charger = { driver = "sysfs-pwm", chip = "no-chip", channel = 0, supply_v = 24, current_a = 10 }
"""
LOG = house(days=3, offset_a=0.4)


def bmsd(name, *arguments):
    build_app([name])([name, *map(str, arguments)], standalone_mode=False)


@pytest.fixture
def config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bmsd.toml").write_text(CONFIG)
    return load_config(tmp_path / "bmsd.toml")


def learn(tmp_path, log, *flags):
    bmsd("learn", write(tmp_path / "log.csv", log), "--config", tmp_path / "bmsd.toml", *flags)


def first_live_sample(config):
    """As the daemon starts: its pipeline after one sample, and the downtime that it counted."""
    pipeline, timing = Disk(config).resume()
    downtime_s = Downtime(timing).uncounted_s()
    pipeline.skip(downtime_s)
    pipeline.step(Sample(0.0, 0.4, 13.3, 20.0))
    return pipeline, downtime_s


def test_the_daemon_knows_the_sensor_at_once_and_counts_the_time_since(tmp_path, config):
    times_s = LOG["time_s"] - LOG["time_s"][-1] + time.time() - 20 * 3600
    dates = [datetime.fromtimestamp(round(each), UTC).isoformat() for each in times_s]
    learn(tmp_path, {"time": dates} | {key: LOG[key] for key in ("current_a", "voltage_v")})
    pipeline, downtime_s = first_live_sample(config)
    assert pipeline.health().current_offset_a == pytest.approx(0.4, abs=0.15)
    assert pipeline.health().energy_in_wh < 1
    # Up to 14 hours more where local time is ahead of UTC.
    assert 19.9 < downtime_s / 3600 < 20.1 + max(time.localtime().tm_gmtoff / 3600, 0) + 1


def test_an_undated_history_counts_as_a_month_old_and_its_faults_do_not_latch(tmp_path, config):
    log = rows(LOG, slice(200)) | {"temperature_c": [80.0] * 200}
    learn(tmp_path, log)
    pipeline, downtime_s = first_live_sample(config)
    assert downtime_s == pytest.approx(30 * 86400, abs=300)
    assert not pipeline.save()["supervisor"]["latched"]


def test_a_state_is_replaced_only_if_asked_and_keeps_its_faults_and_totals(tmp_path, config):
    disk = Disk(config)
    resumed = disk.resume()
    for second in range(30):
        resumed.pipeline.step(Sample(second, 5.0, 15.6, 20.0))
    disk.write(resumed.contents())
    before = disk.path.read_bytes()
    old = json.loads(before)["pipeline"]
    assert old["supervisor"]["latched"]

    log = rows(LOG, slice(200))
    with pytest.raises(UserError, match="--replace"):
        learn(tmp_path, log)
    with locked_state(config.state_dir, config.name), pytest.raises(UserError, match="running"):
        learn(tmp_path, log, "--replace")
    with pytest.raises(UserError, match="does not suit"):
        learn(tmp_path, log | {"voltage_v": log["voltage_v"] * 1.2}, "--replace")
    assert disk.path.read_bytes() == before

    learn(tmp_path, log, "--replace")
    new = Disk(config).resume().pipeline.save()
    assert new["supervisor"]["latched"] == old["supervisor"]["latched"]
    assert new["energy"] == old["energy"]
    assert new["estimator"]["socs"][0] < 0.9 < old["estimator"]["socs"][0]
    assert disk.path.with_suffix(".json.before-learn").read_bytes() == before


def test_without_a_log_it_needs_home_assistant(config):
    with pytest.raises(UserError, match="name a log"):
        bmsd("learn", "--config=bmsd.toml")


def test_init_learns_from_home_assistant_and_goes_on_where_it_cannot(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("BMSD_HOME_ASSISTANT_TOKEN", TOKEN)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    log, out = rows(LOG, slice(600)), tmp_path / "bmsd.toml"
    times_s = log["time_s"] - log["time_s"][-1] + time.time() - 60
    with MadeUpHomeAssistant({"sensor.i": (0, "A"), "sensor.v": (13.3, "V")}) as server:
        flags = [*FLAGS, f"--out={out}", "--source=home-assistant", f"--host={server.url}"]
        flags += ["--current-entity=sensor.i", "--voltage-entity=sensor.v", "--history", "--force"]
        bmsd("init", *flags)
        assert "Nothing was learned: Home Assistant" in capsys.readouterr().out
        server.history = [
            (time_s, entity, value, unit)
            for entity, column, unit in [
                ("sensor.i", "current_a", "A"),
                ("sensor.v", "voltage_v", "V"),
            ]
            for time_s, value in zip(times_s.tolist(), log[column].tolist(), strict=True)
        ]
        bmsd("init", *flags)
    pipeline, downtime_s = first_live_sample(load_config(out))
    assert downtime_s < 300
    assert pipeline.save()["estimator"]["socs"][0] == pytest.approx(log["truth"][-1], abs=0.03)

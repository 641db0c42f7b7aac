import asyncio
import json
import os
import random
import signal
import threading
import time
from unittest.mock import patch

import pytest

from bmsd.daemon.config import load_config
from bmsd.daemon.state import store as saving
from bmsd.daemon.state.disk import Disk, Resumed, Written
from bmsd.daemon.state.downtime import Moment, Timing, now
from bmsd.sample import Sample
from tests.daemon.rigs import rest_v, run, serial_config
from tests.support import Daemon, wait_for

RESTING = Sample(0.0, 0.0, rest_v(0.6), 25.0)
CHARGER = "[charger]\ndriver = 'serial'\nsupply_v = 12\ncurrent_a = 1.0"
NEW_CAPACITY = "capacity_ah = 2.5"


def state_file(folder, battery_keys="", extra=""):
    text = serial_config("tty", extra=extra)
    text = text.replace("[battery]", f"state_dir = '.'\n[battery]\n{battery_keys}")
    (folder / "bmsd.toml").write_text(text)
    return Disk(load_config(folder / "bmsd.toml"))


def saved_once(folder):
    file = state_file(folder)
    pipeline = file.resume().pipeline
    run(pipeline, [RESTING])
    file.write(Resumed(pipeline, Timing(last_sample=now())).contents())
    return file


def edited(change):
    def damage(raw):
        values = json.loads(raw)
        change(values)
        return json.dumps(values).encode()

    return damage


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: raw[: len(raw) // 2],
        lambda raw: b"",
        lambda raw: bytes(len(raw)),
        lambda raw: b"[]",
        lambda raw: b"[" * 100_000,
        edited(lambda values: values.update(version=2)),
        edited(lambda values: values["pipeline"].pop("supervisor")),
        edited(lambda values: values["pipeline"]["estimator"].update(socs=[float("nan")])),
        edited(lambda values: values["pipeline"]["energy"].update(energy_in_wh="many")),
    ],
)
def test_a_damaged_file_is_set_aside_unchanged(tmp_path, damage, caplog):
    file = saved_once(tmp_path)
    file.path.write_bytes(damaged := damage(file.path.read_bytes()))
    resumed = file.resume()
    assert resumed.pipeline.counters() == {}
    assert (tmp_path / "shed.json.damaged-1").read_bytes() == damaged
    assert "is damaged" in caplog.text
    file.resume()
    assert not (tmp_path / "shed.json.damaged-2").exists()


def test_a_second_damaged_file_does_not_replace_the_first(tmp_path):
    file = state_file(tmp_path)
    for text in ("one", "two"):
        file.path.write_text(text)
        file.resume()
    assert [path.read_text() for path in sorted(tmp_path.glob("*.damaged-*"))] == ["one", "two"]


def test_the_state_of_another_battery_is_set_aside(tmp_path, caplog):
    saved_once(tmp_path)
    assert state_file(tmp_path, "series = 4").resume().timing.last_sample is None
    assert (tmp_path / "shed.json.mismatched-1").exists()
    assert "its series is 1, not 4" in caplog.text


def saved_after_overheating(folder):
    file = state_file(folder, extra=CHARGER)
    pipeline = file.resume().pipeline
    run(pipeline, [RESTING._replace(time_s=second) for second in range(20)])
    run(pipeline, [RESTING._replace(time_s=20 + second, temperature_c=70) for second in range(6)])
    pipeline.supervisor.set_soc_target(0.7)
    pipeline.supervisor.set_enabled(False)
    file.write(Resumed(pipeline, Timing(last_sample=now())).contents())
    return file


@pytest.mark.parametrize("first_start", [CHARGER, ""], ids=["charging", "monitoring"])
def test_a_new_capacity_keeps_latched_faults_and_commands(tmp_path, first_start):
    old = json.loads(saved_after_overheating(tmp_path).path.read_text())
    assert old["pipeline"]["supervisor"]["charger"]["progress"]["step"] != "waiting"
    # This start is killed before it saves anything.
    state_file(tmp_path, NEW_CAPACITY, first_start).resume()
    pipeline = state_file(tmp_path, NEW_CAPACITY, CHARGER).resume().pipeline
    assert json.loads((tmp_path / "shed.json.mismatched-1").read_text()) == old
    assert pipeline.counters() == {}
    assert pipeline.supervisor.save()["charger"]["progress"]["step"] == "waiting"
    control = pipeline.step(RESTING).control
    assert control.faults == ("too_hot",)
    assert (control.charger.enabled, control.charger.soc_target) == (False, 0.7)
    assert "history_lost" not in control.warnings


def test_the_daemon_logs_a_fault_that_outlasted_the_restart(tmp_path):
    saved_after_overheating(tmp_path)
    with Daemon(tmp_path, (tmp_path / "bmsd.toml").read_text()) as daemon:
        daemon.wait_for_log("watches 'shed'")
        assert daemon.log.count("fault: too_hot") == 1


@pytest.mark.parametrize("battery_keys", ["", NEW_CAPACITY])
def test_unreadable_faults_halve_the_current_even_after_an_early_kill(tmp_path, battery_keys):
    path = saved_after_overheating(tmp_path).path
    path.with_suffix(".safeguards").unlink()
    path.write_bytes(edited(lambda values: values["pipeline"].pop("supervisor"))(path.read_bytes()))
    for _ in range(2):
        control = state_file(tmp_path, battery_keys, CHARGER).resume().pipeline.supervisor.control
        assert "history_lost" in control.warnings
        assert control.charger.current_limit_a == 0.5


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_the_file_opens_after_a_kill_at_each_of_50_random_moments(tmp_path):
    file, moments = saved_once(tmp_path), random.Random(1)
    for _ in range(50):
        resumed = file.resume()
        assert resumed.timing.last_sample is not None
        contents = resumed.contents()
        reader, writer = os.pipe()
        # The child does nothing but save, so each kill lands inside a write.
        if (child := os.fork()) == 0:
            try:
                os.write(writer, b"!")
                while True:
                    file.write(contents)
            finally:
                os._exit(1)
        os.read(reader, 1)
        time.sleep(moments.uniform(0, 0.01))
        os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
        os.close(reader)
        os.close(writer)
    assert file.resume().pipeline.counters()["samples"] == 1


def test_downtime_within_one_boot_ignores_the_wall_clock():
    assert Moment(5.0, 160.0, "a").since(Moment(1e9, 100.0, "a")) == 60
    assert Moment(2e9, 160.0, "a").since(Moment(1e9, 100.0, "a")) == 60


def test_downtime_across_a_reboot_is_never_taken_for_nothing():
    assert Moment(1e9 + 7200, 30.0, "b").since(Moment(1e9, 100.0, "a")) == 7200
    assert Moment(1e9 - 3000, 30.0, "b").since(Moment(1e9, 100.0, "a")) >= 300


def drive_saver(file, socs):
    """Notes each SOC; returns how many states were handed to the disk before the final one."""

    async def main():
        store = saving.StateStore(file)
        with patch.object(store.pipeline, "save", wraps=store.pipeline.save) as save:
            for second, soc in enumerate(socs):
                store.pipeline.step(RESTING._replace(time_s=second))
                store.note_estimate(soc)
                await asyncio.sleep(0.002)
        store.close(timeout_s=0)
        return save.call_count

    return asyncio.run(main())


def test_writes_follow_a_change_of_soc_and_not_the_sample_rate(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SOC_SPACING_S", 0.0)
    assert drive_saver(state_file(tmp_path), [0.5] * 50 + [0.501] * 50 + [0.503] * 50) == 2


def test_a_large_state_waits_for_a_larger_change_of_soc(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SOC_SPACING_S", 0.0)
    file = state_file(tmp_path)
    monkeypatch.setattr(file, "write", lambda _: Written(10 * saving.LARGE_BYTES))
    assert drive_saver(file, [0.5] * 200 + [0.51] * 20 + [0.515] * 20 + [0.525] * 20) == 2


def test_a_restless_soc_is_written_at_a_bounded_rate(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SOC_SPACING_S", 1e6)
    assert drive_saver(state_file(tmp_path), [0.2, 0.8] * 50) == 1


def test_a_hung_disk_holds_nothing_up_and_gets_only_the_newest_state(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "SOC_SPACING_S", 0.0)
    file, released, written = state_file(tmp_path), threading.Event(), []

    def write(state):
        released.wait()
        written.append(state)
        return Written()

    monkeypatch.setattr(file, "write", write)
    count = drive_saver(file, [0.2, 0.8] * 20)
    assert count > 10
    released.set()
    wait_for(lambda: written and written[-1]["pipeline"]["counters"]["samples"] == 40)
    assert len(written) <= 2

import asyncio
import json
import os
import random
import signal
import threading
import time
from unittest.mock import patch

import pytest

from bmsd.daemon.config import parse_config
from bmsd.daemon.state import store as saving
from bmsd.daemon.state.disk import Disk, Resumed, Written
from bmsd.daemon.state.downtime import Timing, now
from tests.daemon.rigs import run, simulate
from tests.daemon.state.rigs import (
    CHARGER,
    NEW_CAPACITY,
    RESTING,
    saved_after_overheating,
    state_file,
)
from tests.support import Daemon, wait_for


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


def test_a_huge_file_is_set_aside_unread(tmp_path, caplog):
    file = state_file(tmp_path)
    with file.path.open("wb") as sparse:
        sparse.truncate(70_000_000)
    file.resume()
    assert "too large" in caplog.text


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


def saves_after(file, act, wait_s=0.05):
    """How many states go to the disk because of `act`, once a first one has."""

    async def main():
        store = saving.StateStore(file)
        store.note_control(store.pipeline.step(RESTING).control)
        store.note_estimate(0.5)
        await asyncio.sleep(0.01)
        with patch.object(store.pipeline, "save", wraps=store.pipeline.save) as save:
            act(store, store.pipeline.supervisor.control)
            await asyncio.sleep(wait_s)
        store.close(timeout_s=30)
        return save.call_count

    return asyncio.run(main())


@pytest.mark.parametrize(
    ("act", "saves"),
    [
        (lambda store, control: store.note_control(control), 0),
        (lambda store, control: store.note_control(control._replace(faults=("too_hot",))), 1),
        (
            lambda store, control: store.note_control(
                control._replace(charger=control.charger._replace(phase="done"))
            ),
            1,
        ),
        (lambda store, _: store.note_command(), 1),
    ],
    ids=["nothing", "fault", "phase", "command"],
)
def test_an_event_is_written_at_once(tmp_path, monkeypatch, act, saves):
    monkeypatch.setattr(saving, "EVENT_SPACING_S", 0.0)
    assert saves_after(state_file(tmp_path, extra=CHARGER), act) == saves


def test_a_resting_battery_is_still_written_now_and_then(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "HEARTBEAT_S", 0.0)
    assert saves_after(state_file(tmp_path), lambda store, _: store.note_estimate(0.5)) == 1


def test_a_stop_writes_what_came_after_the_last_save(tmp_path):
    saves_after(state_file(tmp_path), lambda store, _: store.pipeline.set_soc(0.9), wait_s=0)
    resumed = state_file(tmp_path).resume()
    assert resumed.pipeline.save()["estimator"]["socs"] == [pytest.approx(0.9, abs=0.01)]
    assert 0 <= now().since(resumed.timing.last_sample) < 200


def test_a_reply_does_not_wait_for_ever_for_a_hung_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(saving, "PATIENCE_S", 0.01)
    file, released = state_file(tmp_path), threading.Event()
    monkeypatch.setattr(file, "write", lambda _: released.wait() and Written())

    async def main():
        store = saving.StateStore(file)
        store.note_command()
        return await store.commands_written()

    assert "has not answered" in asyncio.run(main()).safeguards_error
    released.set()


def test_all_that_is_saved_is_resumed(tmp_path):
    extra = f"{CHARGER}\n[estimator]\ncapacity_method = 'kalman'"
    file = state_file(tmp_path, extra=extra)
    pipeline = file.resume().pipeline
    run(pipeline, simulate(0.6, [-2.0] * 30 + [1.0] * 30)[0])
    pipeline.supervisor.set_current_limit(0.3)
    pipeline.supervisor.distrust_history()
    before = Resumed(pipeline, Timing(last_sample=now(), assumed_boot_s=1e9)).contents()
    file.write(before)
    after = state_file(tmp_path, extra=extra).resume()
    assert after.contents() == before
    assert after.pipeline.supervisor.control.charger.current_limit_a == 0.3
    assert "history_lost" in after.pipeline.supervisor.control.warnings
    assert after.timing.assumed_boot_s == 1e9


def test_a_file_that_cannot_be_set_aside_is_never_overwritten(tmp_path):
    file = state_file(tmp_path)
    file.path.write_text("precious")
    with patch("pathlib.Path.rename", side_effect=PermissionError(13, "denied")):
        resumed = file.resume()
    assert file.write(resumed.contents()).state_error
    assert file.path.read_text() == "precious"


def test_a_trial_does_not_touch_a_real_battery_and_repeats_from_a_guess(tmp_path):
    real = saved_once(tmp_path).path.read_bytes()
    values = {
        "name": "shed",
        "state_dir": ".",
        "battery": {"cell": "panasonic-18650pf"},
        "source": {"driver": "simulator"},
        "estimator": {"soc0": 0.5},
    }
    for _ in range(2):
        trial = Disk(parse_config(values, tmp_path / "trial.toml"))
        resumed = trial.resume()
        assert resumed.pipeline.counters() == {}
        run(resumed.pipeline, [RESTING])
        trial.write(resumed.contents())
    assert (tmp_path / "shed.json").read_bytes() == real

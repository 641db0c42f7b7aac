"""The real process, on a pseudo-terminal and a real broker."""

import csv
import io
import itertools
import json
import signal
import subprocess
import sys
import time

import pytest

from tests.daemon.rigs import rest_v, serial_config
from tests.support import Broker, Daemon, SerialRig, Subscriber, run_bmsd, wait_for

STATE, AVAILABILITY = "bmsd/shed/state", "bmsd/shed/availability"


@pytest.fixture
def rig(tmp_path):
    with SerialRig(tmp_path, f"0.0,{rest_v(0.6):.4f},25.0") as rig:
        yield rig


def latest(subscriber, condition=lambda state: True):
    return wait_for(lambda: [s for s in subscriber.documents(STATE)[-1:] if condition(s)])[0]


def wait_until(subscriber, availability):
    wait_for(lambda: subscriber.texts(AVAILABILITY)[-1:] == [availability])


def test_the_topics_follow_the_battery_from_waiting_to_silence_to_a_clean_stop(
    tmp_path, rig, broker
):
    line, rig.line = rig.line, None
    with (
        Subscriber(broker.port) as heard,
        Daemon(tmp_path, serial_config(rig.port, broker.port)) as daemon,
    ):
        wait_until(heard, "offline")
        assert not heard.texts(STATE)
        assert "fault" not in daemon.log

        rig.line = line
        wait_until(heard, "online")
        rig.send("\x00garbage,,")
        state = latest(heard, lambda state: state["counters"].get("garbled"))
        assert state["soc"] == pytest.approx(0.6, abs=0.03)
        assert abs(state["time"] - time.time()) < 60
        assert (state["schema"], state["filter"], state["faults"]) == (1, "augmented", [])
        assert (state["current_a"], state["temperature_c"]) == (0.0, 25.0)
        assert "charger" not in state

        rig.line = None
        wait_until(heard, "offline")
        assert latest(heard)["faults"]
        rig.line = line
        wait_until(heard, "online")
        latest(heard, lambda state: not state["faults"])

        assert daemon.stop() == 0
        wait_until(heard, "offline")
        assert "Traceback" not in daemon.log
    with Subscriber(broker.port, "bmsd/#") as late:
        wait_for(lambda: late.texts(AVAILABILITY) and late.texts("bmsd/shed/soc"))
        assert {*late.texts(AVAILABILITY)} == {"offline"}
        assert not late.texts(STATE)
        assert float(late.texts("bmsd/shed/soc")[0]) == pytest.approx(0.6, abs=0.03)


def test_after_a_kill_the_will_says_offline_and_a_restart_resumes(tmp_path, rig, broker):
    config = serial_config(rig.port, broker.port, "[estimator]\nfilter = 'coulomb'\nsoc0 = 0.25")
    with Subscriber(broker.port) as heard:
        with Daemon(tmp_path, config):
            wait_until(heard, "online")
            wait_for((tmp_path / "shed.json").exists)
        wait_until(heard, "offline")
        heard.messages.clear()
        with Daemon(tmp_path, config.replace("0.25", "0.9")):
            assert latest(heard)["soc"] == pytest.approx(0.25, abs=0.005)


def test_it_starts_without_a_broker_and_loses_no_sample_to_a_frozen_or_dead_one(tmp_path, rig):
    broker, sent = Broker(tmp_path), itertools.count(1)
    line, rig.line = rig.line, None
    mqtt = "interval_s = 0\nkeepalive_s = 1"
    with Daemon(tmp_path, serial_config(rig.port, broker.port, mqtt=mqtt)) as daemon:
        daemon.wait_for_log("trying again")
        rig.line = line
        daemon.wait_for_log("samples are arriving")
        broker.start()
        try:
            with Subscriber(broker.port) as heard:
                latest(heard)
                rig.line = None
                wait_until(heard, "offline")
                before = latest(heard)["counters"]["samples"]
                rig.line = lambda: next(sent) and line
                broker.process.send_signal(signal.SIGSTOP)
                wait_for(lambda: daemon.log.count("trying again") >= 2)
            broker.stop()
            broker.start()
            with Subscriber(broker.port) as heard:
                wait_until(heard, "online")
                rig.line = None
                wait_until(heard, "offline")
                assert latest(heard)["counters"]["samples"] - before == next(sent) - 1
                broker.process.send_signal(signal.SIGSTOP)
                assert daemon.stop() == 0
        finally:
            broker.stop()


def test_a_second_daemon_on_the_same_state_is_refused(tmp_path, rig):
    with Daemon(tmp_path, serial_config(rig.port)) as first:
        first.wait_for_log("samples are arriving")
        with Daemon(tmp_path, serial_config(rig.port)) as second:
            assert second.process.wait(60) == 2
            assert "another bmsd is already running" in second.log
        assert first.stop() == 0


def test_a_disk_that_takes_no_writes_is_one_warning(tmp_path, rig, broker):
    (tmp_path / "blocked").write_text("a file where the folder should be")
    config = "state_dir = 'blocked/state'" + serial_config(rig.port, broker.port)
    with Subscriber(broker.port) as heard, Daemon(tmp_path, config) as daemon:
        latest(heard, lambda state: state["counters"].get("failed_saves"))
        assert daemon.stop() == 0
        assert daemon.log.count("cannot save") == 1


def test_replaying_the_recording_gives_the_live_soc(tmp_path, rig, broker):
    steps = itertools.count()
    rig.line = lambda: f"{-(n := next(steps)) % 7 * -0.4:.2f},{3.8 - 0.01 * (-n % 7):.3f},24.5"
    config = serial_config(rig.port, broker.port, "[recorder]", mqtt="interval_s = 0")
    with Subscriber(broker.port) as heard, Daemon(tmp_path, config) as daemon:
        latest(heard, lambda state: state["counters"]["samples"] > 50)
        assert daemon.stop() == 0
        wait_until(heard, "offline")
        live = latest(heard)
    recordings = sorted((tmp_path / "shed-recordings").glob("*.csv*"))
    result = run_bmsd("replay", *recordings, "--cell", "panasonic-18650pf", "--out", "-")
    last = list(csv.DictReader(io.StringIO(result.stdout)))[-1]
    assert float(last["soc"]) == pytest.approx(live["soc"], abs=1e-8)


def test_steps_of_the_wall_clock_change_nothing_but_the_label(tmp_path, rig, broker):
    (tmp_path / "sitecustomize.py").write_text(
        "import random, time\ntime.time = lambda: random.uniform(1e9, 2e9)\n"
    )
    rig.line = "-2.9,3.6,25.0"
    estimator = "[estimator]\nfilter = 'coulomb'\nsoc0 = 0.5"
    config = serial_config(rig.port, broker.port, estimator, mqtt="interval_s = 0")
    with Subscriber(broker.port) as heard, Daemon(tmp_path, config, {"PYTHONPATH": str(tmp_path)}):
        wait_for(lambda: len(heard.texts(STATE)) > 30)
        states = heard.documents(STATE)
    first, last = states[0], states[-1]
    assert max(state["time"] for state in states) - min(state["time"] for state in states) > 1e8
    elapsed_s = last["sample_time_s"] - first["sample_time_s"]
    assert 0 < elapsed_s < 60
    assert first["soc"] - last["soc"] == pytest.approx(elapsed_s / 3600, rel=0.01)


def test_fast_samples_are_published_no_more_often_than_the_interval(tmp_path, broker):
    with SerialRig(tmp_path, f"0.0,{rest_v(0.6):.4f},25.0", rate_hz=500) as rig:
        config = serial_config(rig.port, broker.port, mqtt="interval_s = 0.1")
        with Subscriber(broker.port) as heard, Daemon(tmp_path, config):
            wait_for(lambda: len(heard.texts(STATE)) > 25)
            times_s = [state["sample_time_s"] for state in heard.documents(STATE)]
    assert times_s[25] - times_s[5] > 1.8


def test_a_blocked_standard_error_does_not_block_the_caller():
    script = """
import logging
from bmsd.daemon.journal import background_logging
with background_logging():
    for _ in range(5000):
        logging.getLogger("bmsd").error("x" * 100_000)
    print("done")
"""
    process = subprocess.Popen(
        [sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    )
    assert process.wait(60) == 0
    assert process.communicate()[0] == b"done\n"


def test_the_daemon_imports_nothing_that_it_does_not_need(tmp_path, rig, broker):
    config = serial_config(rig.port, broker.port)
    with Daemon(tmp_path, config, {"PYTHONPROFILEIMPORTTIME": "1"}) as daemon:
        daemon.wait_for_log("samples are arriving")
        daemon.wait_for_log("connected to the MQTT broker")
        imported = {line.split("|")[-1].strip() for line in daemon.log.splitlines()}
    assert "uvloop" in imported
    libraries = "can cantools matplotlib prometheus_client rich scipy typer uvicorn websockets"
    parts = "filters.kalman filters.learned logs.reader pipeline.bank publish.web"
    unwanted = {"numpy.ma", "numpy.random", *libraries.split()}
    assert not imported & (unwanted | {f"bmsd.{part}" for part in parts.split()})


def test_safe_off_needs_neither_the_cell_nor_the_state(tmp_path):
    channel = tmp_path / "chip" / "pwm0"
    channel.mkdir(parents=True)
    for name, value in {
        "period": 40000,
        "duty_cycle": 20000,
        "enable": 1,
        "polarity": "normal",
    }.items():
        (channel / name).write_text(f"{value}\n")
    (tmp_path / "cell.toml").write_text("not a cell")
    (tmp_path / "battery.json").write_text(json.dumps("not a state"))
    (tmp_path / "bmsd.toml").write_text(
        f"""state_dir = "."
        [battery]
        cell = "cell.toml"
        [charger]
        driver = "sysfs-pwm"
        chip = "{channel.parent}"
        channel = 0
        current_a = -1
        misspelt = 1
        """
    )
    assert run_bmsd("safe-off", "--config", tmp_path / "bmsd.toml").returncode == 0
    assert (channel / "duty_cycle").read_text() == "0\n"

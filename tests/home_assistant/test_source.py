"""The `home-assistant` source and its history, against a real Home Assistant."""

import csv
import io
import time

import pytest

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd_drivers.home_assistant.history import fetch_history
from tests.drivers.source_rigs import running, settings, source
from tests.support import Daemon, run_bmsd, wait_for


def test_entities_come_in_and_the_estimate_goes_back(home_assistant, tmp_path):
    home_assistant.set_state("sensor.inverter_power", 1.04, "kW")
    home_assistant.set_state("sensor.inverter_voltage", 52, "V")
    home_assistant.set_state("sensor.inverter_temperature", 50, "°F")
    config = f"""
        name = "loop"
        battery = {{ cell = "lfp", capacity_ah = 100, series = 16 }}
        mqtt = {{ port = {home_assistant.broker.port} }}
        [source]
        driver = "home-assistant"
        url = "{home_assistant.url}"
        token_file = "{home_assistant.token_file}"
        power_w = {{ entity = "sensor.inverter_power", sign = -1 }}
        voltage_v = "sensor.inverter_voltage"
        temperature_c = "sensor.inverter_temperature"
        stale_after_s = 2
    """
    with Daemon(tmp_path, config) as daemon:
        wait_for(lambda: home_assistant.number("sensor.loop_current") == -20, 60)
        assert wait_for(lambda: home_assistant.number("sensor.loop_temperature")) == 10
        home_assistant.set_state("sensor.inverter_power", -260, "W")
        wait_for(lambda: home_assistant.number("sensor.loop_current") == 5)
        home_assistant.set_state("sensor.inverter_power", "unavailable", "W")
        wait_for(lambda: home_assistant.state("sensor.loop_current") == "unavailable")
        daemon.wait_for_log("sensor.inverter_power is 'unavailable'")
        assert home_assistant.token_file.read_text() not in daemon.log


def test_a_wrong_token_is_named(home_assistant, caplog, monkeypatch):
    monkeypatch.setenv("BMSD_HOME_ASSISTANT_TOKEN", "made-up")
    keys = {"url": home_assistant.url, "current_a": "sensor.i", "voltage_v": "sensor.v"}
    with running(source("home-assistant", **keys)):
        wait_for(lambda: "the login was refused" in caplog.text)
    [complaint] = wait_for(home_assistant.new_complaints)
    assert "invalid authentication" in complaint


def test_its_history_replays(home_assistant, tmp_path):
    home_assistant.set_state("sensor.shunt_voltage", 13.2, "V")
    for current, unit in [(0, "A"), (-36, "A"), (-18_000, "mA"), (0, "A")]:
        home_assistant.set_state("sensor.shunt_current", current, unit)
        time.sleep(1)
    keys = {"current_a": "sensor.shunt_current", "voltage_v": "sensor.shunt_voltage"}
    chosen = settings(
        "home-assistant", url=home_assistant.url, token_file=home_assistant.token_file, **keys
    )
    log = tmp_path / "history.bdf.csv"
    fetch_history(chosen, Battery(load_cell("lfp", 100), 4), log, days=0.2)
    replay = run_bmsd("replay", log, "--cell=lfp", "--capacity-ah=100", "--series=4", "--out=-")
    currents_a = [float(row["current_a"]) for row in csv.DictReader(io.StringIO(replay.stdout))]
    assert currents_a == pytest.approx([0, 0, -36, -36, -18, -18, 0, 0]), replay.stderr

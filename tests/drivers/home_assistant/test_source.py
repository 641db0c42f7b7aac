"""The `home-assistant` source and its history, against a made-up server."""

import csv
import logging
import time

import numpy as np
import pytest

from bmsd.cell.battery import Battery
from bmsd.errors import UserError
from bmsd_drivers.home_assistant.history import fetch_history
from tests.drivers.home_assistant.made_up import TOKEN, MadeUpHomeAssistant
from tests.drivers.source_rigs import CELL, running, settings, source
from tests.support import free_port, wait_for

STATES = {
    "sensor.i": (-1500, "mA"),
    "sensor.v": (13.2, "V"),
    "sensor.t": (50, "°F"),
    "sensor.p": (0.264, "kW"),
    "sensor.soc": (81, "%"),
    "sensor.bare": (2, None),
    "binary_sensor.charge": ("off", None),
}
KEYS = {"current_a": "sensor.i", "voltage_v": "sensor.v"}


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv("BMSD_HOME_ASSISTANT_TOKEN", TOKEN)
    monkeypatch.setattr("bmsd_drivers.held.link._PATIENCE_S", 0.1)
    with MadeUpHomeAssistant(STATES) as server:
        yield server


def link(server, **keys):
    return source("home-assistant", url=server.url, stale_after_s=1, **KEYS | keys)


def test_units_come_from_the_entities_and_may_change(server, caplog):
    caplog.set_level(logging.DEBUG)
    keys = {"bms_soc_percent": "sensor.soc", "bms_allows_charge": "binary_sensor.charge"}
    with running(link(server, temperature_c="sensor.t", **keys)) as samples:
        sample = wait_for(lambda: samples)[0]
        server.set("sensor.i", 2500)
        wait_for(lambda: samples[-1].current_a == 2.5)
        server.set("sensor.i", 4, "A")
        wait_for(lambda: samples[-1].current_a == 4)
    assert (sample[1:4], sample.bms[:2]) == ((-1.5, 13.2, 10), (0.81, False))
    assert server.commands == {"subscribe_entities"}
    assert TOKEN not in caplog.text


def test_an_unchanged_power_keeps_making_samples(server):
    with running(link(server, current_a=None, power_w="sensor.p")) as samples:
        wait_for(lambda: len(samples) > 2)
    assert [sample.current_a for sample in samples] == pytest.approx([20] * len(samples))


@pytest.mark.parametrize(
    ("entity", "cause"),
    [
        ("sensor.typo", "there is no entity sensor.typo"),
        ("sensor.bare", "sensor.bare states no unit"),
        ("sensor.p", "sensor.p is in 'kW', not A or mA"),
    ],
)
def test_no_unit_is_assumed_and_the_cause_is_named(server, caplog, entity, cause):
    with running(link(server, current_a=entity)) as samples:
        wait_for(lambda: cause in caplog.text)
    assert not samples


def test_a_lost_connection_is_a_gap_and_odd_events_do_no_harm(server):
    with running(link(server)) as samples:
        wait_for(lambda: samples)
        for event in ([], {"a": 1}, {"c": {"sensor.i": {"+": {"s": [], "a": 2}}}}, {"r": [{}]}):
            server.send(event)
        server.drop_connections()
        wait_for(lambda: server.logins == 2 and any(sample.after_gap for sample in samples))
    assert {sample.current_a for sample in samples} == {-1.5}


def test_what_is_no_home_assistant_is_named_and_tried_again(server, broker, caplog):
    for url in (
        f"127.0.0.1:{free_port()}",
        f"127.0.0.1:{broker.port}",
        f"https://127.0.0.1:{server.port}",
    ):
        caplog.clear()
        with running(source("home-assistant", url=url, **KEYS)):
            wait_for(lambda: "trying again" in caplog.text)
    assert server.logins == 0


def test_a_refused_token_is_named_and_not_tried_again_at_once(server, caplog, tmp_path):
    (tmp_path / "token").write_text("expired\r\n")
    with running(link(server, token_file=tmp_path / "token")):
        wait_for(lambda: "the login was refused" in caplog.text)
        time.sleep(0.5)
    assert (server.logins, "expired" in caplog.text) == (1, False)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"token": "s3cret"}, "keep it in a token_file"),
        ({"url": "http://me:s3cret@ha"}, "should be like"),
        ({"temperature_c": "sensor.jk_power_tube_temperature"}, "MOSFETs' sensor"),
        ({"voltage_v": "Battery voltage"}, "an entity id"),
        ({}, "no token"),
    ],
)
def test_keys_that_cannot_work_are_refused_and_no_secret_is_repeated(keys, cause):
    with pytest.raises(UserError, match=cause) as raised:
        source("home-assistant", **KEYS | keys)
    assert "s3cret" not in str(raised.value)


def test_a_history_of_changes_holds_the_charge_that_flowed(server, tmp_path):
    chosen, log = settings("home-assistant", url=server.url, **KEYS), tmp_path / "history.csv"
    with pytest.raises(UserError, match=r"no history of sensor\.i"):
        fetch_history(chosen, Battery(CELL, 4), log, days=0.1)
    assert not log.exists()
    start_s = time.time() - 8000
    currents = [(0, 0, "A"), (1000, -0.36, "A"), (5000, 180, "mA"), (6000, 0, "A")]
    server.history = [(start_s + at_s, "sensor.i", *state) for at_s, *state in currents]
    server.history += [(start_s + 100 * n, "sensor.v", 13 + n / 1000, "V") for n in range(80)]
    fetch_history(chosen, Battery(CELL, 4), log, days=0.1)
    rows = list(csv.DictReader(log.read_text().splitlines()))
    times_s, currents_a = (
        np.array([float(row[key]) for row in rows]) for key in ("Test Time / s", "Current / A")
    )
    assert np.diff(times_s) @ currents_a[1:] == pytest.approx(-0.36 * 4000 + 0.18 * 1000, abs=1)

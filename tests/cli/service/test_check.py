"""`bmsd check`, and what its probe makes of simulated mistakes."""

import itertools
import random
import signal
import subprocess
from pathlib import Path

import pytest
import typer

from bmsd.cli.service.check import command as check
from bmsd.daemon.check.diagnosis import diagnose
from bmsd.daemon.check.probe import Heard
from bmsd.daemon.config import parse_config
from bmsd.sample import Sample
from bmsd_drivers.bms.search import Found
from tests.daemon.rigs import serial_config
from tests.support import BMSD, MOSQUITTO, Broker, SerialRig, require, run_bmsd

CHARGER = {"driver": "serial", "supply_v": 24, "current_a": 1}
SERIAL = {"driver": "serial", "port": "unused"}


def findings(change=lambda sample: {}, step_a=-2.0, seed=0, tables=None, **battery):
    """Of ten noisy seconds on a 4S pack, whose load goes on and off twice."""
    noise, samples = random.Random(seed), []
    for tick in range(100):
        current_a = step_a * (tick // 25 % 2)
        voltage_v = 4 * (3.7 + 0.04 * current_a) + noise.gauss(0, 0.01)
        sample = Sample(tick / 10, current_a + noise.gauss(0, 0.05), voltage_v, 22.0)
        samples.append(sample._replace(**change(sample)))
    battery = {"cell": "panasonic-18650pf", "series": 4, **battery}
    config = parse_config({"battery": battery, "source": SERIAL, **(tables or {})}, Path("a.toml"))
    return diagnose(Heard(samples, [tick / 10 for tick in range(100)]), config)


def texts(findings, verdict):
    return [finding.text for finding in findings if finding.verdict == verdict]


def test_a_sound_installation_gets_no_complaint():
    assert {finding.verdict for finding in findings(tables={"charger": CHARGER})} == {"ok"}


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        (lambda s: {"current_a": -s.current_a}, "sign looks reversed"),
        (lambda s: {"current_a": 1000 * s.current_a}, "current_a a gain of 0.001"),
        (lambda s: {"voltage_v": 1000 * s.voltage_v}, "looks like mV"),
        (lambda s: {"voltage_v": 2 * s.voltage_v}, "series = 8"),
        (lambda s: {"temperature_c": 72.0}, "°F"),
        (lambda s: {"temperature_c": None}, "without_temperature"),
        (lambda s: {"cell_voltages_v": (3.7, 7.4, 11.1, 14.8)}, "not a tap's"),
        (lambda s: {"time_s": s.time_s / 1000}, "time stamp's unit"),
    ],
)
def test_each_mistake_is_named_and_nothing_else_is_blamed(change, remedy):
    [text] = texts(findings(change, tables={"charger": CHARGER}), "wrong")
    assert remedy in text


def test_milliamperes_that_a_large_pack_could_carry_show_in_the_resistance():
    def change(sample):
        return {"current_a": 1000 * sample.current_a, "voltage_v": 14.8 + 0.001 * sample.current_a}

    [text] = texts(findings(change, parallel=100), "wrong")
    assert "mA?" in text


def test_a_second_source_that_brings_no_cells_is_named():
    tables = {"source": SERIAL | {"cells_from": {"driver": "jk", "port": "other"}}}
    [text] = texts(findings(tables=tables), "wrong")
    assert "cells_from" in text


def test_a_possible_but_unlikely_cell_count_is_a_note():
    found = findings(lambda s: {"voltage_v": 49.4}, cell="lfp", capacity_ah=50, series=16)
    assert not texts(found, "wrong")
    assert "series = 15 fits better" in texts(found, "note")[0]


def test_noise_alone_never_decides_the_sign():
    for seed in range(30):
        assert "sign is untested" in texts(findings(step_a=0, seed=seed), "note")[0]


def test_the_summary_shows_the_limits_and_a_mistake_is_one_line(tmp_path):
    path = tmp_path / "bmsd.toml"
    charger = "[charger]\ndriver = 'serial'\nsupply_v = 12\ncurrent_a = 1.45"
    path.write_text(serial_config("absent", extra=charger))
    result = run_bmsd("check", "--config", path)
    assert result.returncode == 0
    assert "1.45 A up to 4.2 V" in result.stdout
    assert "pack_overvoltage" in result.stdout

    path.write_text(serial_config("absent", extra="bawd = 9600"))
    result = run_bmsd("check", "--config", path)
    assert result.returncode == 2
    assert result.stderr == f"bmsd: {path}: [source] bawd: unknown key; did you mean 'baud'?\n"


def test_the_probe_shows_samples_finds_a_reversed_sign_and_never_drives_the_charger(tmp_path):
    lines = itertools.cycle(["0.0,3.70,25"] * 3 + ["2.0,3.62,25"] * 3)
    path = tmp_path / "bmsd.toml"
    charger = "[charger]\ndriver = 'serial'\nsupply_v = 12\ncurrent_a = 1"
    with SerialRig(tmp_path, lambda: next(lines), rate_hz=50) as rig:
        path.write_text("state_dir = 'state'" + serial_config(rig.port, extra=charger))
        command = [BMSD, "check", "--config", path, "--probe", "--seconds", "100"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as probe:
            shown = list(itertools.islice((line for line in probe.stdout if "25.0 °C" in line), 3))
            probe.send_signal(signal.SIGINT)
            verdicts = probe.stdout.read()
    assert len(shown) == 3
    assert "sign looks reversed" in verdicts
    assert probe.returncode == 1
    assert not rig.received
    assert not (tmp_path / "state").exists()


def test_the_probe_says_why_no_sample_came(tmp_path):
    (tmp_path / "bmsd.toml").write_text(serial_config("absent"))
    result = run_bmsd("check", "--config", tmp_path / "bmsd.toml", "--probe", "--seconds", 1)
    assert result.returncode == 1
    assert "no such port" in result.stderr
    assert "no sample came" in result.stdout


@pytest.fixture
def two_answer(monkeypatch):
    found = [Found("pace", 9600, address) for address in (1, 2)]
    monkeypatch.setattr("bmsd.cli.service.probe.search", lambda *_: found)


def test_a_search_that_finds_two_packs_says_how_to_watch_both(two_answer, capsys, tmp_path):
    check(port=tmp_path / "rs485")
    assert "bmsd init --address 1,2" in capsys.readouterr().out


def test_a_silent_pack_is_not_told_to_take_its_neighbours_address(two_answer, capsys, tmp_path):
    with SerialRig(tmp_path, None) as rig:
        file = tmp_path / "bmsd.toml"
        file.write_text(
            '[[pack]]\nname = "third"\nbattery = { cell = "lfp", capacity_ah = 100 }\n'
            f'source = {{ driver = "pace", port = "{rig.port}", address = 3 }}\n'
        )
        with pytest.raises(typer.Exit):
            check(file, probe=True, seconds=0.1)
    said = capsys.readouterr().out
    assert ("DIP switches of third" in said, "Put this" in said) == (True, False)


@pytest.mark.parametrize(("cell_v", "is_guessed"), [(3.0, True), (3.28, False), (3.32, False)])
def test_no_soc_is_guessed_from_lfps_plateau(cell_v, is_guessed):
    [voltage, *_] = findings(lambda _: {"voltage_v": 4 * cell_v}, cell="lfp", capacity_ah=100)
    assert ("SOC near" in voltage.text) == is_guessed


@pytest.mark.parametrize(
    ("source", "remedy"),
    [
        ({"driver": "jk", "port": "unused"}, "set sign = -1 in [source]"),
        ({"driver": "daly", "port": "unused", "sign": -1}, "set sign = 1 in [source]"),
        ({"driver": "vedirect", "port": "unused"}, "the shunt is the wrong way round"),
        (
            {"driver": "home-assistant", "power_w": "sensor.p", "voltage_v": "sensor.v"},
            'set power_w = { entity = "sensor.p", sign = -1 }',
        ),
    ],
)
def test_a_reversed_sign_gets_a_remedy_that_this_source_has(source, remedy):
    found = findings(lambda sample: {"current_a": -sample.current_a}, tables={"source": source})
    assert remedy in texts(found, "wrong")[0]


def test_a_refused_login_fails_the_probe_and_a_broker_that_is_away_does_not(tmp_path):
    require(MOSQUITTO, "Mosquitto is not installed")
    broker, file = Broker(tmp_path, "allow_anonymous false"), tmp_path / "bmsd.toml"

    def probe(text):
        result = run_bmsd("check", "--config", file, "--probe", "--seconds", 0.5)
        return result.returncode, text in result.stdout

    with SerialRig(tmp_path) as rig:
        file.write_text(serial_config(rig.port, broker.port))
        assert probe("cannot be reached") == (0, True)
        broker.start()
        try:
            assert probe("refused the login") == (1, True)
        finally:
            broker.stop()

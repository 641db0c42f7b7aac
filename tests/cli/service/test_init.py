import io
import os
import socket
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from bmsd.cli.app import build_app
from bmsd.cli.service.questions import interview
from bmsd.cli.service.questions.answers import numbered
from bmsd.cli.service.questions.source_names import OFFERS, find_offer
from bmsd.daemon import locations
from bmsd.daemon.config import load_config
from bmsd.driver import source_names
from bmsd.errors import UserError
from tests.drivers.bms.made_up import MadeUpBus, MadeUpPack
from tests.support import BMSD, MOSQUITTO, Broker, require, run_bmsd

# Without --out, root would write the file of a service that is installed here.
INIT = ["init", "--out=bmsd.toml"]
LFP = ["--chemistry", "LiFePO4", "--series", "4", "--capacity-ah", "100"]
TOPICS = ["--current-topic", 'bms/"i" \\ [x]', "--voltage-topic", "bms/v"]
BANK = ["--chemistry=lfp", "--series=16", "--capacity-ah=280"]


@pytest.fixture
def init(tmp_path, monkeypatch):
    """Runs the command in this process, and returns the configuration."""

    def run(*flags, answers=()):
        monkeypatch.setattr("sys.stdin", io.StringIO("".join(f"{line}\n" for line in answers)))
        out = tmp_path / "bmsd.toml"
        build_app(["init"])(["init", f"--out={out}", *map(str, flags)], standalone_mode=False)
        return load_config(out)

    return run


@pytest.mark.parametrize(
    "source",
    [["serial"], ["vedirect"], ["can", "--can-preset", "ivt-s"], ["mqtt", *TOPICS], ["simulator"]],
)
def test_flags_alone_write_a_configuration_that_passes_the_check(tmp_path, source):
    result = run_bmsd(*INIT, *LFP, "--source", *source, cwd=tmp_path, input="unread\n")
    assert result.stdout.startswith("Wrote bmsd.toml"), result.stderr
    assert run_bmsd("check", "--config", tmp_path / "bmsd.toml").returncode == 0
    config = load_config(tmp_path / "bmsd.toml")
    assert (config.source_name, config.battery.series, config.battery.capacity_ah) == (
        source[0], 4, 100,
    )  # fmt: skip
    assert config.charger is None


def test_questions_take_answers_as_people_type_them_and_ask_again_after_a_bad_one(tmp_path):
    answers = ["my shed", "shed", "lead", "NMC", "0", "3S", "", "2,9 Ah", "", "/dev/x", "pi:1884"]
    result = run_bmsd(*INIT, cwd=tmp_path, input="\n".join(answers))
    assert "Serial ports:" in result.stdout
    assert "lead-acid ('lead') is not supported yet" in result.stdout
    assert "Listening" not in result.stdout
    assert result.stdout.endswith("Then open http://127.0.0.1:8080/\n")
    config = load_config(tmp_path / "bmsd.toml")
    assert (config.name, config.battery.series, config.battery.capacity_ah) == ("shed", 3, 2.9)
    assert (str(config.source.port), config.mqtt.address) == ("/dev/x", "pi:1884")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--chemistry", "lfp", "--source", "serial"], "--capacity-ah is missing"),
        ([*LFP, "--source", "serail"], "did you mean 'serial'"),
        ([*LFP, "--source", "serial", "--broker", "host:port"], "--broker: give HOST:PORT"),
        ([], "--chemistry is missing"),
        (["--chemistry", "AGM", "--source", "jk"], "lead-acid ('AGM') is not supported yet"),
    ],
)
def test_a_mistake_names_the_flag_and_writes_nothing(tmp_path, flags, cause):
    result = run_bmsd(*INIT, *flags, cwd=tmp_path, input="")
    assert (result.returncode, cause in result.stderr) == (2, True), result.stderr
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_on_request(tmp_path):
    file, flags = tmp_path / "bmsd.toml", [*LFP, "--source", "serial"]
    file.write_text("mine")
    assert "--force" in run_bmsd(*INIT, *flags, cwd=tmp_path, input="y\n").stderr
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"\n")
    asked = subprocess.run([BMSD, *INIT], cwd=tmp_path, stdin=terminal, capture_output=True)
    os.close(keyboard)
    os.close(terminal)
    assert b"Replace it?" in asked.stdout
    assert file.read_text() == "mine"
    assert run_bmsd(*INIT, *flags, "--force", cwd=tmp_path).returncode == 0
    assert "[battery]" in file.read_text()


def test_ports_are_listed_by_their_stable_names_first(monkeypatch):
    devices = [SimpleNamespace(device=f"/dev/{name}") for name in ("ttyAMA0", "ttyUSB0")]
    stable = {Path("/dev/ttyUSB0"): Path("/dev/usb-socket-1")}
    monkeypatch.setattr(interview, "comports", lambda: devices)
    monkeypatch.setattr(interview, "stable_name", lambda path: stable.get(path, path))
    assert interview.serial_ports() == ["/dev/usb-socket-1", "/dev/ttyAMA0"]


@pytest.mark.parametrize(("is_installed", "start"), [(False, "run"), (True, "restart bmsd")])
def test_the_other_commands_find_what_it_wrote(tmp_path, monkeypatch, capsys, is_installed, start):
    service = tmp_path / ("etc" if is_installed else "absent") / "bmsd.toml"
    (tmp_path / "etc").mkdir()
    (tmp_path / "elsewhere").mkdir()
    monkeypatch.setattr(locations, "SERVICE_CONFIG", service)
    monkeypatch.setattr(locations, "_is_root", lambda: True)
    monkeypatch.chdir(tmp_path)
    build_app(["init"])(["init", *LFP, "--source=jk", "--no-page"], standalone_mode=False)
    assert capsys.readouterr().out.endswith(f" {start}\n")
    monkeypatch.chdir(tmp_path / "elsewhere")
    assert locations.find_config(None) == (service if is_installed else tmp_path / "bmsd.toml")


@pytest.mark.parametrize(
    ("typed", "name"),
    [
        ("Victron", "vedirect"),
        ("Victron SmartShunt 500A", "vedirect"),
        ("BMV-712", "vedirect"),
        ("Victron Cerbo GX", "venus"),
        ("JK", "jk"),
        ("JK-BMS", "jk"),
        ("JK PB2A16S20P", "jk-pb"),
        ("Xiaoxiang", "jbd"),
        ("Overkill Solar", "jbd"),
        ("ESPHome", "home-assistant"),
        ("Home Assistant", "home-assistant"),
        ("JK over Bluetooth", "bluetooth"),
        ("Pylontech US3000", "pylontech"),
        ("INA 228", "ina228"),
    ],
)
def test_sources_go_by_the_names_that_people_use(typed, name):
    assert find_offer(typed).name == name


def test_every_source_is_on_offer():
    assert {offer.driver for offer in OFFERS} == {*source_names(), "auto"}


@pytest.mark.parametrize("offer", [o for o in OFFERS if o.name != "auto"], ids=lambda o: o.name)
def test_each_offer_makes_a_configuration_that_can_run(init, tmp_path, capsys, offer):
    (tmp_path / "token").write_text("made-up")
    (tmp_path / "log.csv").write_text("time_s,current_a,voltage_v\n0,0,13.2\n1,0,13.2\n")
    config = init(
        *LFP, *TOPICS, "--source", offer.name, "--can-preset=sma", "--device=JK-B2A",
        "--shunt=500A 50mV", "--log", tmp_path / "log.csv", "--prefix=N/ab/battery/512",
        "--token-file", tmp_path / "token", "--current-entity=sensor.i",
        "--voltage-entity=sensor.v",
    )  # fmt: skip
    assert config.source_name == offer.driver
    assert getattr(config.source, "shunt_ohm", 0.0001) == 0.0001
    said = capsys.readouterr().out
    assert "cannot run yet" not in said or "needs an extra" in said


def test_a_chip_that_the_battery_would_destroy_is_named(init, capsys):
    init(*BANK, "--source=ina226", "--shunt=0.001")
    assert "do not connect it" in capsys.readouterr().out


def test_home_assistants_owner_is_asked_for_secrets_cells_and_the_page(init, tmp_path, capsys):
    source = ["ESPHome", "ha.lan:8123/lovelace/0", "t0ken", "sensor.jk_power", "sensor.jk_volts"]
    source += ["", "sensor.jk_soc"]
    rest = ["", "bmsd", ' pass "word" ', "sensor.jk_1_cell_voltage_1", "", "y", "n"]
    config = init(*BANK, answers=["house", "", *source, *rest])
    assert (config.source.url, config.source.server().token) == ("http://ha.lan:8123", "t0ken")
    assert config.source.power_w.entity == "sensor.jk_power"
    assert config.source.cell_voltages_v[15].entity == "sensor.jk_1_cell_voltage_16"
    assert (config.mqtt.address, config.mqtt.username) == ("ha.lan:1883", "bmsd")
    assert config.mqtt.password_file.read_text() == ' pass "word" \n'
    for secret in (config.mqtt.password_file, config.source.token_file):
        assert secret.stat().st_mode & 0o027 == 0
    said = capsys.readouterr().out
    assert "t0ken" not in said + (tmp_path / "bmsd.toml").read_text()
    assert config.web.host == "0.0.0.0"
    assert said.endswith(f"http://{socket.gethostname().partition('.')[0]}.local:8080/\n")


def test_a_shunt_gets_its_cells_from_a_bms_and_needs_no_broker(init):
    answers = ["", "", "SmartShunt", "/dev/a", "none", "ina228", "Overkill", "/dev/b", "no"]
    config = init(*BANK, answers=answers)
    assert (str(config.source.port), str(config.source.cells_from.port)) == ("/dev/a", "/dev/b")
    assert config.source.cells_from.dialect.name == "jbd"
    assert (config.mqtt, config.web) == (None, None)


def test_cells_are_counted_up_from_the_first():
    assert numbered("bms1/cell01/v", 10)[::9] == ["bms1/cell01/v", "bms1/cell10/v"]
    assert numbered("cell{n}/pack1", 2) == ["cell1/pack1", "cell2/pack1"]
    with pytest.raises(UserError, match="cell 1"):
        numbered("cell11", 2)


@pytest.mark.parametrize(("password", "verdict"), [("right", "accepts"), ("wrong", "refused")])
def test_the_probe_tries_the_battery_and_the_brokers_login(
    init, tmp_path, capsys, password, verdict
):
    require(MOSQUITTO, "Mosquitto is not installed")
    subprocess.run(["mosquitto_passwd", "-c", "-b", tmp_path / "users", "pi", "right"], check=True)
    broker = Broker(tmp_path, f"password_file {tmp_path / 'users'}")
    broker.start()
    try:
        answers = ["", "", "simulator", f"127.0.0.1:{broker.port}", "pi", password, "", "", ""]
        init(*LFP, "--seconds=0.5", answers=answers)
    finally:
        broker.stop()
    said = capsys.readouterr().out
    assert "V a cell with series = 4" in said
    assert f"{broker.port} {verdict} the login" in said
    assert ("bmsd check" in said) == (password == "wrong")


@pytest.mark.parametrize("flags", [["--source=auto"], ["--source=jk", "--probe", "--seconds=0.3"]])
def test_the_protocol_that_answers_is_the_one_written(init, tmp_path, flags):
    with MadeUpBus(tmp_path, MadeUpPack("jbd")) as bus:
        config = init(*BANK, *flags, "--port", bus.port, "--broker=none")
    assert (config.source_name, config.source.baud) == ("jbd", 9600)


def test_two_packs_on_a_bus_become_a_bank_with_an_inverter_on_trial(init, tmp_path, capsys):
    with MadeUpBus(tmp_path, MadeUpPack("pace", 1), MadeUpPack("pace", 2)) as bus:
        source = ["Pace", bus.port, "1,1", "1,99", "1, 2"]
        rest = ["none", "", "", "Pylontech", "100 A", "150", ""]
        config = init(*BANK, "--seconds=3", answers=["house", "", *source, *rest])
    packs = [(pack.name, pack.source.address) for pack in config.packs]
    assert (packs, config.battery.capacity_ah) == ([("house-1", 1), ("house-2", 2)], 560)
    assert config.inverter.link.interface == "virtual"
    limits = config.inverter.settings
    assert (limits.max_charge_a, limits.max_discharge_a) == (100, 150)
    said = capsys.readouterr().out
    assert "an address of its own" in said
    assert (said.count("V a cell with series = 16"), "bmsd check" in said) == (2, False)


def test_addresses_by_flag(init):
    assert init(*BANK, "--source=pace", "--address=3").source.address == 3
    assert len(init(*BANK, "--source=seplos", "--address=0-2", "--force").packs) == 3
    for source in ("jk", "vedirect"):
        with pytest.raises(UserError, match="--address"):
            init(*BANK, f"--source={source}", "--address=1,2", "--force")


def test_a_ve_direct_cable_is_looked_for_where_it_appears(init, monkeypatch):
    monkeypatch.setattr(interview, "comports", list)
    assert str(init(*LFP, "--source=SmartShunt").source.port) == "/dev/ttyUSB0"

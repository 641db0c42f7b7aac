import os
import subprocess

import pytest

from bmsd.cli.service.interview import serial_ports
from bmsd.daemon.config import load_config
from tests.support import BMSD, run_bmsd

LFP = ["--chemistry", "LiFePO4", "--series", "4", "--capacity-ah", "100"]
TOPICS = ["--current-topic", 'bms/"i" \\ [x]', "--voltage-topic", "bms/v"]


@pytest.mark.parametrize(
    "source",
    [["serial"], ["vedirect"], ["can", "--can-preset", "ivt-s"], ["mqtt", *TOPICS], ["simulator"]],
)
def test_flags_alone_write_a_configuration_that_passes_the_check(tmp_path, source):
    result = run_bmsd("init", *LFP, "--source", *source, cwd=tmp_path, input="unread\n")
    assert result.stdout.startswith("Wrote bmsd.toml"), result.stderr
    assert run_bmsd("check", "--config", tmp_path / "bmsd.toml").returncode == 0
    config = load_config(tmp_path / "bmsd.toml")
    assert (config.source_name, config.battery.series, config.battery.capacity_ah) == (
        source[0], 4, 100,
    )  # fmt: skip
    assert config.charger is None


def test_questions_take_answers_as_people_type_them_and_ask_again_after_a_bad_one(tmp_path):
    answers = ["my shed", "shed", "lead", "NMC", "0", "3S", "", "2,9 Ah", "", "/dev/x", "pi:1884"]
    result = run_bmsd("init", cwd=tmp_path, input="\n".join(answers))
    assert "Serial ports:" in result.stdout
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
    ],
)
def test_a_mistake_names_the_flag_and_writes_nothing(tmp_path, flags, cause):
    result = run_bmsd("init", *flags, cwd=tmp_path, input="")
    assert (result.returncode, cause in result.stderr) == (2, True), result.stderr
    assert not list(tmp_path.iterdir())


def test_a_file_is_replaced_only_on_request(tmp_path):
    file, flags = tmp_path / "bmsd.toml", [*LFP, "--source", "serial"]
    file.write_text("mine")
    assert "--force" in run_bmsd("init", *flags, cwd=tmp_path, input="y\n").stderr
    keyboard, terminal = os.openpty()
    os.write(keyboard, b"\n")
    asked = subprocess.run([BMSD, "init"], cwd=tmp_path, stdin=terminal, capture_output=True)
    os.close(keyboard)
    os.close(terminal)
    assert b"Replace it?" in asked.stdout
    assert file.read_text() == "mine"
    assert run_bmsd("init", *flags, "--force", cwd=tmp_path).returncode == 0
    assert "[battery]" in file.read_text()


def test_ports_are_listed_by_their_stable_names_first(tmp_path):
    link = tmp_path / "usb-VictronEnergy_BV_VE_Direct_cable-if00-port0"
    link.symlink_to("/dev/null")
    assert serial_ports(tmp_path)[0] == str(link)

import re
import shutil

import pytest

from bmsd.daemon.config import load_config
from bmsd.errors import UserError
from tests.support import ROOT, run_bmsd

SMALLEST = """
[battery]
cell = "panasonic-18650pf"
[source]
driver = "serial"
port = "tty"
"""
CHARGER = '[charger]\ndriver = "sysfs-pwm"\nchip = "chip"\nchannel = 0\nsupply_v = 12.0\n'


def load(folder, text, encoding="utf-8"):
    path = folder / "bmsd.toml"
    path.write_bytes(text.encode(encoding))
    return load_config(path)


def test_defaults_monitor_with_the_augmented_filter_once_a_second(tmp_path):
    config = load(tmp_path, SMALLEST + "[mqtt]\n")
    assert (config.estimation.filter, config.charger) == ("augmented", None)
    assert (config.mqtt.interval_s, config.mqtt.tcp_port) == (1.0, 1883)
    assert (config.mqtt.home_assistant, config.mqtt.commands) == (True, False)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_like_a_clean_one(tmp_path, encoding):
    text = f"# 25 °C{SMALLEST}"
    assert load(tmp_path, text.replace("\n", "\r\n"), encoding) == load(tmp_path, text)


def test_relative_paths_start_beside_the_file(tmp_path):
    shutil.copy(next(ROOT.glob("bmsd/cell/**/a123-18650.toml")), tmp_path / "mine.toml")
    text = 'state_dir = "state"' + SMALLEST.replace("panasonic-18650pf", "mine.toml")
    config = load(tmp_path, text)
    assert config.battery.cell.chemistry == "lfp"
    assert config.state_dir == tmp_path / "state"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("nmae = 'x'" + SMALLEST, "nmae: unknown key; did you mean 'name'"),
        ("name = 'a/#'" + SMALLEST, "name: "),
        ('name = "a\\n"' + SMALLEST, "name: "),
        (SMALLEST + "[mqqt]\n", "did you mean 'mqtt'"),
        (SMALLEST + "[MQTT]\n", "did you mean 'mqtt'"),
        (SMALLEST + "[mqtt]\nport = 70000\n", r"\[mqtt\] port: .*65535, not 70000"),
        (SMALLEST + "[mqtt]\ninterval_s = nan\n", r"\[mqtt\] interval_s"),
        (SMALLEST + "[mqtt]\nusername = 'a'\npassword_file = 'none'\n", "cannot read the password"),
        (SMALLEST + "[estimator]\nfilter = 'efk'\n", "unknown filter 'efk'"),
        (SMALLEST + "[estimator]\nsoc0 = 50\n", r"\[estimator\] soc0: .*1, not 50"),
        (SMALLEST + "[estimator]\nsoc_0 = 0.5\n", "did you mean 'soc0'"),
        (SMALLEST + "[estimator]\ncapacity_method = 'x'\n", "unknown capacity method"),
        (SMALLEST.replace("panasonic-18650pf", "lfp"), r"\[battery\] cell: .*capacity"),
        (SMALLEST.replace("panasonic-18650pf", "nothing"), r"\[battery\] cell: .*nothing"),
        (SMALLEST.replace('"serial"', '"seriall"'), r"\[source\] driver: .*'serial'"),
        (SMALLEST.replace("[source]", "[source"), "not valid TOML.*line 4"),
        ("[battery]\ncell = 'lfp'", "source: missing"),
        (SMALLEST + CHARGER + "curent_a = 1\n", "did you mean 'current_a'"),
        (SMALLEST + "stale_after_s = 60\n" + CHARGER + "current_a = 1\n", "stale_after_s"),
    ],
)
def test_a_mistake_names_the_file_the_key_and_the_cause(tmp_path, text, expected):
    with pytest.raises(UserError, match=f"bmsd.toml: .*{expected}"):
        load(tmp_path, text)


def test_a_simulated_battery_never_drives_a_real_charger(tmp_path):
    text = SMALLEST.replace('"serial"\nport = "tty"', '"simulator"') + CHARGER + "current_a = 1\n"
    with pytest.raises(UserError, match="does not watch a real battery"):
        load(tmp_path, text)


@pytest.mark.parametrize("command", ["run", "safe-off"])
def test_a_missing_file_gives_one_line_and_exit_code_2(tmp_path, command):
    result = run_bmsd(command, "--config", tmp_path / "none.toml")
    assert result.returncode == 2
    assert result.stderr.count("\n") == 1
    assert "none.toml: cannot read the configuration" in result.stderr


def test_names_and_choices_are_taken_in_any_case(tmp_path):
    text = """
        battery = { cell = "%s", capacity_ah = 100, temperature_sensor = "ambient" }
        source = { driver = "can", preset = "pylontech" }
        estimator = { filter = "ekf", capacity_method = "kalman" }
    """
    shouted = re.sub(r'"[a-z]+"', lambda name: name[0].upper(), text)
    for cell in ("LFP", "LiFePO4", "LiFePO₄", "Lithium iron phosphate", "lfp\u00a0"):
        assert load(tmp_path, shouted % cell) == load(tmp_path, text % "lfp")


@pytest.mark.parametrize(
    "cell", ["lead-acid", "Lead Acid", "AGM", "gel", "Pb", "VRLA", "SLA", "flooded_lead_acid"]
)
def test_lead_acid_is_not_supported_yet(tmp_path, cell):
    with pytest.raises(UserError, match=r"lead-acid .* is not supported yet"):
        load(tmp_path, SMALLEST.replace("panasonic-18650pf", cell))

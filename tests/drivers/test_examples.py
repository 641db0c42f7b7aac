"""The example configurations."""

import sys
from importlib.util import find_spec
from subprocess import check_output

import pytest

from bmsd.cli.service.check import command as check
from bmsd.daemon.config import load_config
from bmsd.driver import source_names
from bmsd.errors import UserError
from bmsd_drivers.serial.lines import LineDecoder
from tests.support import ROOT

EXAMPLES = sorted((ROOT / "config").glob("*.toml"))


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_each_example_passes_the_check(path, capsys, monkeypatch):
    monkeypatch.setenv("BMSD_HOME_ASSISTANT_TOKEN", "made-up")
    if load_config(path).source_name == "bluetooth" and find_spec("aiobmsble") is None:
        with pytest.raises(UserError, match=r"needs an extra: .*bmsd\[bluetooth\]"):
            check(path)
        return
    check(path)
    assert "is valid" in capsys.readouterr().out


def test_each_source_has_an_example():
    assert {load_config(path).source_name for path in EXAMPLES} == set(source_names())


@pytest.mark.parametrize(
    ("example", "folders", "libraries"),
    [
        ("jk", {"bms", "serial"}, set()),
        ("home-assistant", {"held", "home_assistant"}, {"websockets"}),
        ("ina228", {"board"}, {"smbus2"}),
    ],
)
def test_a_daemon_imports_only_its_own_driver(example, folders, libraries, monkeypatch):
    monkeypatch.setenv("BMSD_HOME_ASSISTANT_TOKEN", "made-up")
    program = f"""if True:
        import pathlib, sys, bmsd.daemon.launch
        config = bmsd.daemon.config.load_config(pathlib.Path("config/{example}.toml"))
        config.source.create(config.battery)
        print(*sys.modules)
    """
    loaded = set(check_output([sys.executable, "-c", program], cwd=ROOT, text=True).split())
    all_folders = {path.parent.name for path in ROOT.glob("drivers/bmsd_drivers/*/__init__.py")}
    assert {name for name in all_folders if f"bmsd_drivers.{name}" in loaded} == folders
    assert loaded & {"bleak", "can", "scipy", "smbus2", "uvicorn", "websockets"} == libraries


def test_the_line_shown_in_the_adc_example_decodes_as_its_comments_say():
    decoder = LineDecoder(load_config(ROOT / "config/serial-adc.toml").source)
    [sample] = decoder.feed(b"\n120400,498,677,512\n", 0.0)
    expected = ((498 / 1023 * 5 - 2.5) / 0.1, 677 / 1023 * 5 * 4, 25)
    assert sample[1:4] == pytest.approx(expected, rel=0.002)

import os

import pytest

from bmsd.base.shared_files import FOLDER
from bmsd.daemon import locations
from bmsd.errors import UserError
from tests.daemon.rigs import serial_config
from tests.support import Daemon, run_bmsd


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    monkeypatch.setattr(locations, "SERVICE_CONFIG", tmp_path / "etc/bmsd.toml")
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("STATE_DIRECTORY", raising=False)
    monkeypatch.chdir(tmp_path)


def test_the_configuration_is_found_from_the_nearest_to_the_furthest(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "geteuid", lambda: 1000)
    with pytest.raises(UserError, match="bmsd init"):
        locations.find_config(None)
    (tmp_path / "etc").mkdir()
    locations.remember_config(tmp_path / "van.toml")
    for path in (locations.SERVICE_CONFIG, tmp_path / "van.toml", tmp_path / "bmsd.toml"):
        path.touch()
        assert locations.find_config(None).absolute() == path
    monkeypatch.setattr(os, "geteuid", lambda: 0)
    assert locations.find_config(None) == locations.SERVICE_CONFIG


def test_an_example_is_found_from_any_folder_unless_the_user_has_that_file(tmp_path):
    example = (tmp_path / "config/simulator.toml").relative_to(tmp_path)
    assert locations.find_config(example) == FOLDER / example
    example.parent.mkdir()
    example.touch()
    assert locations.find_config(example) == example


def test_the_services_configuration_has_the_services_state_when_run_by_hand(tmp_path):
    (tmp_path / "etc").mkdir()
    (tmp_path / "etc/van.toml").symlink_to(tmp_path / "van.toml")
    (tmp_path / "link.toml").symlink_to(tmp_path / "etc/shed.toml")
    for name in ("etc/bmsd.toml", "etc/shed.toml", "van.toml", "link.toml"):
        assert locations.default_state_dir(tmp_path / name, "shed") == locations.SERVICE_STATE_DIR
    assert locations.default_state_dir(tmp_path / "own.toml", "shed") == tmp_path / "home/bmsd"


def test_a_run_by_hand_finds_the_state_of_a_unit_of_the_users_own(tmp_path):
    with Daemon(tmp_path, serial_config("none")) as daemon:
        daemon.wait_for_log("watches")
        by_hand = run_bmsd("run")
        assert by_hand.returncode == 2
        assert "already running on the state of 'shed'" in by_hand.stderr


def test_a_unit_keeps_a_state_that_it_already_has(tmp_path, monkeypatch):
    config, by_hand, unit = tmp_path / "bmsd.toml", tmp_path / "by-hand", tmp_path / "unit"
    for folder in (by_hand, unit):
        folder.mkdir()
    locations.remember_state_dir(config, by_hand)
    monkeypatch.setenv("STATE_DIRECTORY", str(unit))
    assert locations.default_state_dir(config, "shed") == by_hand
    (unit / "shed.json").touch()
    assert locations.default_state_dir(config, "shed") == unit

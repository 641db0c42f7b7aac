"""`bmsd check` sees the secrets, and meets the limits, that the service does."""

import os
import pwd
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.daemon import locations
from bmsd.daemon.host import service_user
from bmsd.daemon.host.env_file import parse
from bmsd.errors import UserError
from tests.daemon.rigs import serial_config
from tests.support import run_bmsd


@pytest.mark.parametrize(
    ("line", "value"),
    [
        ("A=plain", "plain"),
        ("  A = two words # and more  \r\n", "two words # and more"),
        ("A=a'b\"c=d", "a'b\"c=d"),
        (r"A=a\\b\ ", "a\\b "),
        ("A=one\\\ntwo", "onetwo"),
        (r"A=' $x\n '", r" $x\n "),
        (r'A="\"\$\n"', r'"$\n'),
        ('A="two\nB=lines"', "two\nB=lines"),
        ("A=old\n#A=1\n;A=2\nwords\nA=", ""),
    ],
)
def test_the_env_file_is_read_by_systemds_rules(line, value):
    assert parse(line) == {"A": value}


@given(st.text("A= '\"\\\n#"), st.text().filter(lambda text: not {"'", "\r"} & set(text)))
def test_any_text_is_read_and_single_quotes_keep_any_secret(text, secret):
    assert all(parse(text))
    assert parse(f"A='{secret}'\n") == {"A": secret}


def test_check_reads_the_env_file_and_names_a_line_that_systemd_ignores(tmp_path):
    config = tmp_path / "van.toml"
    config.write_text(serial_config("none", 1883, mqtt="password_file = 'password'"))
    (tmp_path / "password").write_text("secret")
    (tmp_path / "van.env").write_text("export BMSD_MQTT_USERNAME=me\n")
    result = run_bmsd("check", "--config", config)
    assert result.returncode == 2
    assert "systemd ignores 'export BMSD_MQTT_USERNAME'" in result.stderr
    (tmp_path / "van.env").write_text("BMSD_MQTT_USERNAME=me\n")
    assert run_bmsd("check", "--config", config).returncode == 0


@pytest.fixture
def config(monkeypatch):
    """A configuration that names a file, with `nobody` as the service's user."""
    if os.geteuid() != 0:
        pytest.skip("only root can ask what another user may read")
    monkeypatch.setattr(service_user, "USER", "nobody")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        monkeypatch.setattr(service_user, "_UNITS", folder)
        monkeypatch.setattr(service_user, "_HIDDEN", (f"{folder}/home",))
        (folder / "home").mkdir()
        (folder / "bmsd.toml").write_text("[[any]]\nfiles = ['secret', 'absent']")
        (folder / "secret").touch()
        for path in (folder, *folder.iterdir()):
            path.chmod(0o755)
        yield folder / "bmsd.toml"


def test_a_file_that_only_root_may_read_is_named(config):
    secret = config.with_name("secret")
    secret.chmod(0o640)
    (obstacle,) = service_user.obstacles(config, [locations.SERVICE_STATE_DIR / "logs"])
    assert f"may not read {secret}" in obstacle
    os.chown(secret, 0, pwd.getpwnam("nobody").pw_gid)
    assert service_user.obstacles(config, []) == []


def test_what_the_sandbox_closes_is_named_unless_a_drop_in_may_open_it(config):
    secret = config.with_name("secret")
    secret.symlink_to(secret.rename(config.parent / "home/secret"))
    hidden, read_only = service_user.obstacles(config, [config.parent])
    assert f"cannot see {secret}" in hidden
    assert "cannot write to" in read_only
    (config.parent / "bmsd.service.d").mkdir()
    (config.parent / "bmsd.service.d/override.conf").touch()
    (closed,) = service_user.obstacles(config, [config.parent])
    assert "may not write to" in closed


def test_a_user_who_cannot_reach_the_services_faults_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(locations, "SERVICE_STATE_DIR", tmp_path)
    monkeypatch.setattr(os, "access", lambda *_: False)
    service_user.require_access_to_state()
    monkeypatch.setattr(os, "geteuid", lambda: 54321)
    with pytest.raises(UserError, match="use sudo"):
        service_user.require_access_to_state()

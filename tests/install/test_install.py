"""The installer below a root of the test's own. CI also lets it install a real wheel."""

import os
import subprocess
import sys
import zipfile
from contextlib import nullcontext
from importlib.metadata import PathDistribution

import pytest

from bmsd.install import service
from bmsd.install.wheel import repack
from tests.support import ROOT, run_bmsd

PIP = '#!/bin/sh\necho "$@" >> "$0.calls"\n[ "$1" = --version ] || exit ${PIP_EXIT:-0}\n'


def script(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)
    return path


def install_sh(root, **variables):
    """With a Python whose new environments have a pip that only notes its arguments."""
    pip = script(root / "pip", PIP)
    python = script(
        root / "python",
        f'#!/bin/sh\n[ "$2" != venv ] || {{ mkdir -p "$4/bin"; exec cp {pip} "$4/bin"; }}\n'
        f'[ -z "$DESCRIPTION" ] || case $2 in *calcsize*) exec echo $DESCRIPTION;; esac\n'
        f'exec {sys.executable} -S "$@"\n',
    )
    environment = {**os.environ, "DESTDIR": str(root), "PYTHON": str(python), **variables}
    return subprocess.run(
        [ROOT / "systemd/install.sh"], env=environment, capture_output=True, text=True
    )


def files(root):
    return {str(path.relative_to(root)) for path in root.rglob("*") if not path.is_dir()}


def test_the_files_are_laid_out_upgraded_and_removed_and_the_users_own_stay(tmp_path):
    unit, own = tmp_path / "etc/systemd/system/bmsd.service", {"etc/bmsd/bmsd.toml", "var/lib/x"}
    assert run_bmsd("install", "--root", tmp_path, umask=0o077).returncode == 0
    assert not any((tmp_path / "etc/bmsd").iterdir())
    for name in (*own, unit):
        script(tmp_path / name, "old")
    assert run_bmsd("install", "--root", tmp_path).returncode == 0

    assert unit.read_text() == (ROOT / "systemd/bmsd.service").read_text()
    assert (unit.stat().st_mode & 0o777, unit.parent.stat().st_mode & 0o777) == (0o644, 0o755)
    assert str((tmp_path / "usr/local/bin/bmsd").readlink()) == "/opt/bmsd/bin/bmsd"
    assert "ID_MM_DEVICE_IGNORE" in (tmp_path / "etc/udev/rules.d/99-bmsd.rules").read_text()
    assert files(tmp_path) > {
        "etc/sysusers.d/bmsd.conf",
        "etc/systemd/system/bmsd@.service",
        "usr/local/share/bmsd/config/jbd.toml",
        "usr/local/share/bmsd/replay/simulated-drive.csv",
    }

    assert run_bmsd("install", "--root", tmp_path, "--remove").returncode == 0
    assert files(tmp_path) == own
    assert {(tmp_path / name).read_text() for name in own} == {"old"}


def test_the_example_log_is_replayed_from_any_folder(tmp_path):
    arguments = ("replay/simulated-drive.csv", "--cell", "panasonic-18650pf", "--filter", "coulomb")
    result = run_bmsd("replay", *arguments, "--out", "-", cwd=tmp_path)
    assert len(result.stdout.splitlines()) > 1000


def test_the_script_needs_no_package_can_run_twice_and_keeps_the_configuration(tmp_path):
    assert install_sh(tmp_path).returncode == 0
    (config := tmp_path / "etc/bmsd/bmsd.toml").write_text("mine")
    assert install_sh(tmp_path).returncode == 0
    assert config.read_text() == "mine"
    assert (tmp_path / "opt/bmsd/bin/pip.calls").read_text().count(f"{ROOT}[") == 2
    assert (tmp_path / "etc/systemd/system/bmsd.service").exists()


def test_an_environment_whose_python_is_gone_is_made_anew_or_else_put_back(tmp_path):
    old_pip = script(tmp_path / "opt/bmsd/bin/pip", f"#!{tmp_path}/python3.10\n")
    own_package = tmp_path / "opt/bmsd/lib/python3.10/site-packages/mine-1.dist-info"
    script(own_package / "METADATA", "Name: my-driver\n")
    (own_package / "REQUESTED").touch()

    failed = install_sh(tmp_path, PIP_EXIT="1")
    assert (failed.returncode, "Traceback" in failed.stderr) == (2, False)
    assert own_package.exists()

    assert "pip install my-driver" in install_sh(tmp_path).stdout
    assert old_pip.read_text() == PIP
    assert [path.name for path in (tmp_path / "opt").iterdir()] == ["bmsd"]


def test_a_32_bit_system_is_refused_before_anything_is_changed(tmp_path):
    result = install_sh(tmp_path, DESCRIPTION="1 32 /usr")
    assert (result.returncode, "32-bit" in result.stderr) == (2, True)
    assert files(tmp_path) == {"pip", "python"}


@pytest.mark.parametrize("pip_exit", ["0", "1"])
def test_running_services_stop_for_an_upgrade_and_start_even_after_a_failed_one(
    tmp_path, monkeypatch, pip_exit
):
    calls = script(tmp_path / "opt/bmsd/bin/pip", PIP).with_suffix(".calls")
    listing = "echo 'bmsd.service loaded active'; echo 'bmsd@van.service loaded active'"
    script(tmp_path / "bin/systemctl", f'#!/bin/sh\necho "$@" >> {calls}\n{listing}\n')
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("PIP_EXIT", pip_exit)
    monkeypatch.setattr(service, "_has_systemd", lambda _: True)
    monkeypatch.setattr(os, "umask", lambda _: 0)
    with pytest.raises(ValueError, match="failed") if pip_exit == "1" else nullcontext():
        service.install(tmp_path)
    listed, stopped, _, installed, started = calls.read_text().splitlines()
    assert listed.endswith("bmsd.service bmsd@*.service")
    assert installed.startswith("install")
    units = "bmsd.service bmsd@van.service"
    assert (stopped, started) == (f"stop {units}", f"start {units}")


def test_an_installed_package_is_packed_again_without_what_pip_added(tmp_path):
    kept = {"bmsd/a.py", "bmsd_drivers/b.dbc", "bmsd-9.dist-info/METADATA"}
    listed = [*kept, "bmsd/__pycache__/a.pyc", "bmsd-9.dist-info/INSTALLER", "../bin/bmsd"]
    for name in listed:
        script(tmp_path / "site" / name, "Name: bmsd\nVersion: 9\n")
    script(tmp_path / "site/bmsd-9.dist-info/RECORD", "".join(f"{name},,\n" for name in listed))
    wheel = repack(tmp_path / "site", tmp_path)
    assert wheel.name == "bmsd-9-py3-none-any.whl"
    recorded = PathDistribution(zipfile.Path(wheel, "bmsd-9.dist-info/")).files
    assert {*map(str, recorded)} == kept | {"bmsd-9.dist-info/RECORD"}
    assert {*zipfile.ZipFile(wheel).namelist()} == {*map(str, recorded)}

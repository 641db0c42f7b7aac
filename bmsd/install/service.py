"""Installs, upgrades and removes the service. Configurations and saved state are never touched."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bmsd.base import shared_files
from bmsd.errors import UserError
from bmsd.install import layout
from bmsd.install.environment import choose_python, install_package, working_environment
from bmsd.install.programs import ask, run
from bmsd.install.wheel import repack

SYSTEM = Path("/")
_PACKAGE = Path(__file__).resolve().parents[1]


def lay_out(root: Path) -> None:
    """Only the files, for a package or an image."""
    os.umask(0o022)
    layout.lay_out(layout.read_files(), root)


def install(root: Path, source: str | None = None) -> None:
    """The program and the files. Below another root than SYSTEM, nothing else is touched."""
    _require_privileges(root)
    python, environment = choose_python(), root / layout.ENVIRONMENT
    if source and "://" not in source:
        if not Path(source).exists():
            raise UserError(f"--from {source}: no such file; give a wheel, a clone or a git+ URL")
        source = str(Path(source).resolve())
    os.umask(0o022)
    files = layout.read_files()
    if root == SYSTEM and ask(python, "-c", "import ensurepip") is None:
        run("apt-get", "update", "-qq")
        run("apt-get", "install", "-y", "-qq", "python3-venv")

    with tempfile.TemporaryDirectory() as scratch, _services_stopped(root):
        if source or Path(sys.prefix).resolve() != environment.resolve():
            package = source or _own_source(Path(scratch))
            print(f"Installing into {environment}; on a Pi this takes some minutes.", flush=True)
            with working_environment(environment, python):
                install_package(environment, package)
        if source:
            # The units must be those of the new version.
            run(environment / "bin/bmsd", "install", "--root", root)
        else:
            layout.lay_out(files, root)
        if root == SYSTEM:
            _register()
    print(_next_steps(root))


def remove(root: Path) -> None:
    _require_privileges(root)
    # Stopping runs safe-off, which needs the program.
    if running := _running_services(root):
        run("systemctl", "stop", *running)
    layout.remove(root)
    if _has_systemd(root):
        run("systemctl", "daemon-reload")
    print(f"bmsd is removed. {root / layout.CONFIG_DIR} and {root / 'var/lib/bmsd'} are kept.")


def _own_source(scratch: Path) -> str:
    return str(shared_files.FOLDER if shared_files.IS_CLONE else repack(_PACKAGE.parent, scratch))


def _require_privileges(root: Path) -> None:
    if root == SYSTEM and os.geteuid() != 0:
        # sudo has a PATH of its own, which no virtual environment is on.
        raise UserError(f"only root can do that; run: sudo {Path(sys.argv[0]).absolute()} install")


def _has_systemd(root: Path) -> bool:
    return root == SYSTEM and Path("/run/systemd/system").is_dir()


def _running_services(root: Path) -> list[str]:
    if not _has_systemd(root):
        return []
    options = ("--plain", "--no-legend", "--state=active,activating")
    listed = ask("systemctl", "list-units", *options, "bmsd.service", "bmsd@*.service") or ""
    return [line.split()[0] for line in listed.splitlines() if line.strip()]


@contextmanager
def _services_stopped(root: Path) -> Iterator[None]:
    """safe-off must not run from half-replaced files."""
    if running := _running_services(root):
        run("systemctl", "stop", *running)
    try:
        yield
    finally:
        # Also after a failed upgrade, so that the battery is watched again.
        if running:
            run("systemctl", "start", *running)


def _register() -> None:
    run("systemd-sysusers", SYSTEM / layout.SYSUSERS)
    if _has_systemd(SYSTEM):
        run("systemctl", "daemon-reload")
        # A container has no udev.
        if ask("udevadm", "control", "--reload") is not None:
            run("udevadm", "trigger", *(f"-s{name}" for name in ("pwm", "i2c-dev", "tty")))


def _next_steps(root: Path) -> str:
    if any((root / layout.CONFIG_DIR).glob("*.toml")):
        return f"bmsd is installed. The configuration in {root / layout.CONFIG_DIR} is kept."
    return "bmsd is installed. Next:\n  sudo bmsd init\n  sudo systemctl enable --now bmsd"

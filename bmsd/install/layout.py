"""The service's files, and where they go."""

import shutil
from contextlib import suppress
from pathlib import Path

from bmsd.base.files import replacing
from bmsd.base.shared_files import FOLDER

ENVIRONMENT = Path("opt/bmsd")
CONFIG_DIR = Path("etc/bmsd")
SYSUSERS = Path("etc/sysusers.d/bmsd.conf")
_COMMAND = Path("usr/local/bin/bmsd")
_EXAMPLES = Path("usr/local/share/bmsd")
_FROM_SYSTEMD_FOLDER = {
    "bmsd.service": Path("etc/systemd/system/bmsd.service"),
    "bmsd@.service": Path("etc/systemd/system/bmsd@.service"),
    "bmsd.sysusers": SYSUSERS,
    "99-bmsd.rules": Path("etc/udev/rules.d/99-bmsd.rules"),
    "repair.sh": Path("usr/local/sbin/bmsd-repair"),
}


def read_files() -> dict[Path, bytes]:
    """By their places below the root. Read them first: an upgrade may replace this package."""
    files = {
        place: (FOLDER / "systemd" / name).read_bytes()
        for name, place in _FROM_SYSTEMD_FOLDER.items()
    }
    for pattern in ("config/*.toml", "config/*.dbc", "replay/*.csv"):
        for path in FOLDER.glob(pattern):
            files[_EXAMPLES / path.relative_to(FOLDER)] = path.read_bytes()
    return files


def lay_out(files: dict[Path, bytes], root: Path) -> None:
    """No configuration is put in place: one for another battery would look as if it worked."""
    shutil.rmtree(root / _EXAMPLES, ignore_errors=True)
    for folder in {CONFIG_DIR, _COMMAND.parent, *(place.parent for place in files)}:
        (root / folder).mkdir(parents=True, exist_ok=True)
    for place, content in files.items():
        if _is_masked(root / place):
            continue
        with replacing(root / place) as file:
            file.write(content)
        (root / place).chmod(0o755 if content.startswith(b"#!") else 0o644)
    (root / _COMMAND).unlink(missing_ok=True)
    (root / _COMMAND).symlink_to("/" / ENVIRONMENT / "bin/bmsd")


def remove(root: Path) -> None:
    """Configurations and saved state stay."""
    for place in (_COMMAND, *_FROM_SYSTEMD_FOLDER.values()):
        (root / place).unlink(missing_ok=True)
    for link in root.glob("etc/systemd/system/*.wants/bmsd*.service"):
        if link.name == "bmsd.service" or link.name.startswith("bmsd@"):
            link.unlink()
    for folder in (_EXAMPLES, ENVIRONMENT):
        with suppress(FileNotFoundError):
            shutil.rmtree(root / folder)


def _is_masked(path: Path) -> bool:
    """`systemctl mask` and udev switch a file off with a link to /dev/null."""
    return path.is_symlink() and path.readlink() == Path("/dev/null")

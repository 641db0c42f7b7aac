"""Sees a configuration as the service does: as the user `bmsd`, in the unit's sandbox."""

import grp
import os
import pwd
import stat
import subprocess
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from bmsd.daemon import locations
from bmsd.errors import UserError
from bmsd.settings import read_toml

USER = "bmsd"
_UNITS = Path("/etc/systemd/system")
# By ProtectHome and PrivateTmp.
_HIDDEN = ("/home", "/root", "/run/user", "/tmp", "/var/tmp")


class Account(NamedTuple):
    uid: int
    gid: int
    groups: list[int]

    def may(self, test: str, path: Path) -> bool:
        """The kernel's own verdict, which root can ask for. `test` is -r or -w."""
        as_user = subprocess.run(
            ["/bin/sh", "-c", f'test {test} "$0"', path.absolute()],
            user=self.uid,
            group=self.gid,
            extra_groups=self.groups,
            check=False,
        )
        return as_user.returncode == 0


def service_account() -> Account | None:
    """None unless the service is installed and this is root."""
    try:
        entry = pwd.getpwnam(USER)
    except KeyError:
        return None
    groups = os.getgrouplist(USER, entry.pw_gid)
    with suppress(KeyError):
        groups.append(grp.getgrnam("dialout").gr_gid)
    return Account(entry.pw_uid, entry.pw_gid, groups) if os.geteuid() == 0 else None


def become_service_user() -> None:
    """So that a run by hand leaves no file in the state folder that the service cannot write."""
    account = service_account()
    # A bmsd in a private folder could load no more of itself.
    if account is None or not account.may("-r", Path(__file__)):
        return
    folder = locations.SERVICE_STATE_DIR
    with suppress(OSError):
        folder.mkdir()
        os.chown(folder, account.uid, account.gid)
    # A folder of another owner belongs to a unit that runs as that user.
    if not folder.is_dir() or folder.stat().st_uid != account.uid:
        return
    os.setgroups(account.groups)
    os.setgid(account.gid)
    os.setuid(account.uid)


def require_access_to_state() -> None:
    """Without it, the service's latched faults would be passed over."""
    folder = locations.SERVICE_STATE_DIR
    # By its owner, not by os.access: on a read-only disk the service must still start.
    with suppress(OSError):
        if os.geteuid() not in (0, folder.stat().st_uid) and not os.access(folder, os.W_OK):
            raise UserError(f"{folder}: the service's state is closed to you; use sudo")


def obstacles(config_path: Path, written_folders: list[Path]) -> list[str]:
    """What would stop the service, though root can run this configuration."""
    if (account := service_account()) is None:
        return []
    # A drop-in may have opened the sandbox.
    is_sandboxed = not any(_UNITS.glob("bmsd*.service.d/*.conf"))
    found = []
    for path in dict.fromkeys([config_path, *_named_files(config_path)]):
        is_device = stat.S_ISCHR(path.stat().st_mode)
        if is_sandboxed and any(map(path.resolve().is_relative_to, _HIDDEN)):
            found.append(f"cannot see {path}; move it to {locations.SERVICE_CONFIG.parent}")
        elif is_device and not account.may("-w", path):
            found.append(f"may not open {path}; give it the group dialout")
        elif not account.may("-r", path):
            found.append(
                f"may not read {path}; run: sudo chgrp {USER} {path}; sudo chmod g+r {path}"
                " (and open its folder to that group)"
            )
    for folder in written_folders:
        if folder.resolve().is_relative_to(locations.SERVICE_STATE_DIR.resolve()):
            continue
        if is_sandboxed:
            found.append(f"cannot write to {folder}, only in {locations.SERVICE_STATE_DIR}")
        elif folder.exists() and not account.may("-w", folder):
            found.append(f"may not write to {folder}; run: sudo chown -R {USER}: {folder}")
    return [f"the service {obstacle}" for obstacle in found]


def _named_files(config_path: Path) -> Iterator[Path]:
    """Every text in the configuration that names a file, so that any driver's keys count."""
    values: list[object] = [read_toml(config_path, "configuration")]
    while values:
        value = values.pop()
        if isinstance(value, dict | list):
            values += value.values() if isinstance(value, dict) else value
        elif isinstance(value, str):
            with suppress(OSError, ValueError, RuntimeError):
                path = config_path.parent / Path(value).expanduser()
                if not stat.S_ISDIR(path.stat().st_mode):
                    yield path

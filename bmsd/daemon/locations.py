"""Where a configuration and its state are, when nobody says."""

import os
from contextlib import suppress
from pathlib import Path

from bmsd.base.files import replacing
from bmsd.base.shared_files import or_example
from bmsd.errors import UserError

SERVICE_CONFIG = Path("/etc/bmsd/bmsd.toml")
SERVICE_STATE_DIR = Path("/var/lib/bmsd")
_LOCAL_CONFIG = Path("bmsd.toml")


def default_config_path() -> Path:
    """What `bmsd init` writes: the service's file for root once that is installed."""
    return SERVICE_CONFIG if _is_root() and SERVICE_CONFIG.parent.is_dir() else _LOCAL_CONFIG


def remember_config(path: Path) -> None:
    """So that `find_config` finds it from any folder."""
    with suppress(OSError):
        _user_state_dir().mkdir(parents=True, exist_ok=True)
        _write_path(_user_state_dir() / "config.path", path)


def find_config(given: Path | None) -> Path:
    if given:
        return or_example(given)
    remembered = _read_path(_user_state_dir() / "config.path")
    for path in (default_config_path(), _LOCAL_CONFIG, remembered, SERVICE_CONFIG):
        if path and os.path.exists(path):  # noqa: PTH110 (Path.exists raises without permission)
            return path
    raise UserError(
        f"no {_LOCAL_CONFIG} here and no {SERVICE_CONFIG}; write one with `bmsd init`,"
        " or name one with --config FILE"
    )


def is_service_config(path: Path) -> bool:
    """Whether it is, or is linked as, a file that a unit reads."""
    real, folder = os.path.realpath(path), SERVICE_CONFIG.parent
    in_use = (folder / Path(real).name, folder / path.name, SERVICE_CONFIG)
    return real in map(os.path.realpath, in_use)


def default_state_dir(config_path: Path, name: str) -> Path:
    """The same for one configuration, whether systemd, its owner or root runs it."""
    from_systemd = os.environ.get("STATE_DIRECTORY", "").split(":")[0]
    if is_service_config(config_path):
        return Path(from_systemd or SERVICE_STATE_DIR)
    usual = Path(from_systemd or _user_state_dir())
    if from_systemd and os.access(usual / f"{name}.json", os.F_OK):
        return usual
    used_before = _read_path(_state_note(config_path))
    return used_before if used_before and os.access(used_before, os.F_OK) else usual


def remember_state_dir(config_path: Path, state_dir: Path) -> None:
    """Note it beside the configuration, where that is needed and can be done."""
    note = _state_note(config_path)
    if not is_service_config(config_path) and _read_path(note) != state_dir.absolute():
        with suppress(OSError):
            _write_path(note, state_dir)


def _state_note(config_path: Path) -> Path:
    real = Path(os.path.realpath(config_path))
    return real.parent / f".{real.name}.state_dir"


def _user_state_dir() -> Path:
    return Path(os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state") / "bmsd"


def _is_root() -> bool:
    return os.geteuid() == 0


def _write_path(note: Path, path: Path) -> None:
    with replacing(note) as file:
        file.write(os.fsencode(path.absolute()) + b"\n")


def _read_path(note: Path) -> Path | None:
    try:
        with note.open("rb") as file:
            text = os.fsdecode(file.read(4096).removesuffix(b"\n"))
    except OSError:
        return None
    return Path(text) if text.startswith("/") and "\0" not in text else None

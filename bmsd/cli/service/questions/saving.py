"""Writes a first configuration, with its comments and its secrets."""

import grp
import os
import tomllib
from contextlib import suppress
from pathlib import Path

import tomli_w

from bmsd.base.files import cannot_write, write_atomically
from bmsd.daemon.config import Config, parse_config
from bmsd.errors import UserError
from bmsd.settings import Table

_SERVICE_GROUP = "bmsd"
_COMMENT_COLUMN = 28
_COMMENTS = {
    "name": "the topics start with bmsd/<name>",
    "cell": "`bmsd fit` makes a model of your own cell from its logs",
    "capacity_ah": "of one cell",
    "driver": "docs/sources.md has its other keys",
    "current_a": "positive charges",
    "interface": 'reaches no inverter; read docs/inverter.md before you set "socketcan"',
    "[mqtt]": "Home Assistant finds the battery by itself",
    "[web]": "the status page; it only shows, and has no login",
}
_WHEN_ABSENT = {
    "mqtt": "Without [mqtt], nothing goes to a broker.",
    "web": "A [web] table adds the status page.",
    "inverter": "Without [inverter] or [charger], bmsd only monitors.\n"
    "# Read docs/inverter.md or docs/charging.md before you add one.",
}


def save(keys: Table, secrets: dict[Path, str], path: Path) -> Config:
    """A configuration that is refused leaves no new file behind."""
    text = _as_text(keys)
    new_files = [file for file in secrets if not file.exists()]
    try:
        for file, secret in secrets.items():
            _write_secret(file, secret)
        config = parse_config(tomllib.loads(text), path)
        write_atomically(path, text)
    except UserError:
        for file in new_files:
            file.unlink(missing_ok=True)
        raise
    return config


def _write_secret(file: Path, secret: str) -> None:
    """For its owner alone; written by root, for the service too."""
    try:
        file.touch(0o600)
        file.chmod(0o600)
        write_atomically(file, secret + "\n")
        if os.geteuid() == 0:
            with suppress(KeyError):
                os.chown(file, -1, grp.getgrnam(_SERVICE_GROUP).gr_gid)
                file.chmod(0o640)
    except OSError as error:
        raise cannot_write(file, error) from None


def _as_text(keys: Table) -> str:
    lines = ["# Made by `bmsd init`. docs/configuration.md lists every key.", *_lines(keys, "")]
    lines += [f"\n# {text}" for table, text in _WHEN_ABSENT.items() if table not in keys]
    return "\n".join(lines) + "\n"


def _lines(keys: Table, prefix: str) -> list[str]:
    tables = {key: value for key, value in keys.items() if isinstance(value, dict) or key == "pack"}
    lines = [
        _commented(tomli_w.dumps({key: value}).rstrip("\n"), key)
        for key, value in keys.items()
        if key not in tables
    ]
    if keys.get("driver") == "serial" and "fields" not in keys:
        lines.append("# Each line is current_a,voltage_v,temperature_c; positive current charges.")
    for key, table in tables.items():
        heading = "[[pack]]" if key == "pack" else f"[{prefix}{key}]"
        for each in table if key == "pack" else [table]:
            lines += ["", _commented(heading, heading), *_lines(each, f"{prefix}{key}.")]
    return lines


def _commented(text: str, key: str) -> str:
    return f"{text + ' ':<{_COMMENT_COLUMN}}# {_COMMENTS[key]}" if key in _COMMENTS else text

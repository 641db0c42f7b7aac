"""The file of secrets that a unit names as its EnvironmentFile, for a bmsd that is run by hand."""

import os
import re
from pathlib import Path

from bmsd.errors import UserError

_MAX_BYTES = 1_000_000
# As systemd.exec(5) has it: quotes count only at the start of a value, and may span lines.
_ENTRY = re.compile(
    r"""[ \t]*(?:[#;][^\n]*
      |(?P<name>[^=\n]*?)[ \t]*=[ \t]*
       (?P<quoted>(?:(?:'[^']*'|"(?:[^"\\]|\\.)*")[ \t]*)*)(?P<bare>(?:[^\\\n]|\\.)*)
      |[^\n]*)\n?""",
    re.VERBOSE | re.DOTALL,
)
_QUOTED = re.compile(r"""'([^']*)'|"((?:[^"\\]|\\.)*)\"""", re.DOTALL)


def load_env_file(config_path: Path) -> list[str]:
    """Sets its BMSD_ variables that are not set yet. Returns what is wrong with the file."""
    path = config_path.parent / f"{config_path.stem}.env"
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_BYTES + 1)
    except PermissionError:
        return [f"{path} is left out, as you may not read it; use sudo"]
    except OSError:
        return []
    if len(raw) > _MAX_BYTES or b"\0" in raw:
        raise UserError(f"{path}: not a short UTF-8 text; write a NAME=value on each line")
    problems = []
    for name, value in parse(os.fsdecode(raw)).items():
        if re.fullmatch(r"BMSD_\w+", name):
            os.environ.setdefault(name, value)
        elif "BMSD_" in name:
            problems.append(f"{path}: systemd ignores {name!r:.60}; leave only the name before =")
    return problems


def parse(text: str) -> dict[str, str]:
    entries = _ENTRY.finditer(text.replace("\r\n", "\n"))
    return {entry["name"]: _value(entry) for entry in entries if entry["name"]}


def _value(entry: re.Match[str]) -> str:
    quoted = "".join(
        single or _unescaped(double, r'["\\`$\n]')
        for single, double in _QUOTED.findall(entry["quoted"])
    )
    return quoted + _unescaped(re.sub(r"(?<![\\ \t])[ \t]+$", "", entry["bare"]), ".")


def _unescaped(text: str, escapable: str) -> str:
    return re.sub(rf"\\({escapable})", lambda found: found[1].strip("\n"), text, flags=re.DOTALL)

"""Runs the system's own programs."""

import os
import shlex
import subprocess
from pathlib import Path

from bmsd.errors import UserError


def run(*command: str | Path) -> None:
    """Its messages go to the terminal."""
    if code := subprocess.run(command, env=_environment(), check=False).returncode:
        raise UserError(f"`{shlex.join(map(str, command))}` failed with code {code}; see above")


def ask(*command: str | Path) -> str | None:
    """What it prints; None where it fails or is missing."""
    try:
        result = subprocess.run(
            command, env=_environment(), capture_output=True, text=True, check=False
        )
    except OSError:
        return None
    return None if result.returncode else result.stdout


def _environment() -> dict[str, str]:
    # PYTHONPATH may point at the bmsd that installs, which pip would take for the installed one.
    return {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

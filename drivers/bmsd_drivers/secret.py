"""A token or a password, which never stands in the configuration itself."""

import os
from pathlib import Path

from bmsd.base.text import read_text

_MOST_BYTES = 4096


def read_secret(file: Path | None, variable: str, what: str) -> str:
    """From the file, or without one from the environment; empty where there is none."""
    if file is None:
        return os.environ.get(variable, "").strip()
    return read_text(file, f"{what} file", _MOST_BYTES).strip()

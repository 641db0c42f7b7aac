"""The repository's `config`, `replay` and `systemd` folders, which a wheel carries too."""

import os
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
IS_CLONE = not (_PACKAGE / "share").is_dir()
FOLDER = _PACKAGE.parent if IS_CLONE else _PACKAGE / "share"


def or_example(path: Path) -> Path:
    """`replay/NAME` and `config/NAME` name bmsd's own examples where no such file is at hand."""
    is_example = len(path.parts) == 2 and path.parts[0] in ("config", "replay")
    if is_example and not os.path.lexists(path) and os.access(FOLDER / path, os.R_OK):
        return FOLDER / path
    return path

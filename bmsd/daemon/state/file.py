"""The state file: all that a pack carries across a restart, as JSON that is replaced whole."""

import itertools
import json
import logging
from pathlib import Path
from typing import Any

from bmsd.base.files import replacing
from bmsd.pipeline.saved_state import UnfitStateError

log = logging.getLogger(__name__)

_MAX_BYTES = 64_000_000


class StateFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._may_write = True

    def read(self) -> dict[str, Any] | None:
        """None where there is no file. Raises UnfitStateError."""
        try:
            if self.path.stat().st_size > _MAX_BYTES:
                raise UnfitStateError("it is too large")
            raw = self.path.read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            raise UnfitStateError(error.strerror) from None
        try:
            values = json.loads(raw)
        except (ValueError, RecursionError) as error:
            raise UnfitStateError(f"not valid JSON: {error}") from None
        if not isinstance(values, dict):
            raise UnfitStateError("it is no JSON object")
        return values

    def write(self, values: dict[str, Any]) -> int:
        """Blocks on the disk, and returns the size in bytes. Raises OSError."""
        if not self._may_write:
            raise OSError("the file that is there could not be set aside")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as file:
            return file.write(json.dumps(values).encode())

    def set_aside(self, cause: UnfitStateError) -> None:
        """Where that fails, the file is never overwritten."""
        names = (f"{self.path.name}.{cause.verdict}-{number}" for number in itertools.count(1))
        try:
            aside = next(p for p in map(self.path.with_name, names) if not p.exists())
            self.path.rename(aside)
            outcome = f"it is kept as {aside.name}"
        except OSError as failure:
            self._may_write = False
            outcome = f"it cannot be moved ({failure.strerror}), so it will not be saved"
        log.warning(
            "%s is %s (%s); starting without it; %s", self.path, cause.verdict, cause, outcome
        )

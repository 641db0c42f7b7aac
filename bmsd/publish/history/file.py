"""The history on disk: one file of gzipped JSON, replaced whole."""

import gzip
import itertools
import logging
import zlib
from pathlib import Path
from typing import Final, Literal

from pydantic import BaseModel, ConfigDict, Field

from bmsd.base.files import replacing
from bmsd.health.usage import SavedUsage
from bmsd.publish.history.events import Event
from bmsd.publish.history.series import SavedSpan

log = logging.getLogger(__name__)

VERSION: Final = 1
# Ten times what a full history takes, unpacked.
_MAX_BYTES = 4_000_000
_LATEST_TIME = 1e11


class SavedHistory(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    version: Literal[1]
    origin: float | None = Field(None, ge=0, le=_LATEST_TIME)
    """The time of the first sample. All times are in Unix seconds."""
    time: float = Field(0.0, ge=0, le=_LATEST_TIME)
    usage: SavedUsage = Field(default_factory=SavedUsage)
    events: list[Event] = Field(default_factory=list)
    spans: dict[str, SavedSpan] = Field(default_factory=dict)


class HistoryFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._may_write = True

    def read(self) -> SavedHistory:
        """An empty history where there is no usable one. A file is never lost, but set aside."""
        try:
            with gzip.open(self.path) as file:
                return SavedHistory.model_validate_json(file.read(_MAX_BYTES))
        except (FileNotFoundError, NotADirectoryError):
            pass
        except (OSError, EOFError, zlib.error, ValueError):
            log.warning(
                "%s is damaged, unreadable or from a later bmsd; starting a new history; %s",
                self.path,
                self._set_aside(),
            )
        return SavedHistory(version=VERSION)

    def write(self, history: SavedHistory) -> None:
        """Blocks on the disk. Raises OSError."""
        if not self._may_write:
            raise OSError("the file that is there could not be set aside")
        packed = gzip.compress(history.model_dump_json().encode(), compresslevel=6)
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as file:
            file.write(packed)

    def _set_aside(self) -> str:
        names = (f"{self.path.name}.unusable-{number}" for number in itertools.count(1))
        try:
            aside = next(p for p in map(self.path.with_name, names) if not p.exists())
            self.path.rename(aside)
        except OSError as error:
            self._may_write = False
            return f"it cannot be moved ({error.strerror}), so the history will not be saved"
        return f"it is kept as {aside.name}"

"""A small record of a charger's latched faults and commands, which a full disk still takes.

The file has two slots of one block each, written in turn and in place: no write needs new space,
and one that a power cut tears leaves the other whole. A slot is a CRC-32, JSON and blanks.
"""

import json
import os
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ValidationError

from bmsd.base.files import replacing

SLOT_BYTES = 4096
_FILE_BYTES = 2 * SLOT_BYTES


class Safeguards(BaseModel):
    version: Literal[1] = 1
    save_number: int
    """Shared with the state file: the higher one is the newer."""
    has_state_file: bool
    """If so and the file is gone, its owner deleted it to clear the faults."""
    supervisor: dict[str, Any]


class SafeguardsFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.newest: Safeguards | None = None
        """As found at the start."""
        self.is_incomplete = False
        """Found damaged, or marked as having missed a write."""
        self._next_slot = 0
        try:
            with path.open("rb") as file:
                raw = file.read(_FILE_BYTES + 1)
        except (FileNotFoundError, NotADirectoryError):
            return
        except OSError:
            raw = b""
        for slot in (0, 1):
            found = _decode(raw[slot * SLOT_BYTES : (slot + 1) * SLOT_BYTES])
            if found and (self.newest is None or found.save_number > self.newest.save_number):
                self.newest, self._next_slot = found, 1 - slot
        self.is_incomplete = self.newest is None or len(raw) != _FILE_BYTES

    def write(self, safeguards: Safeguards) -> None:
        """Blocks on the disk. Raises OSError."""
        slot = _encode(safeguards)
        if not (self.path.is_file() and self.path.stat().st_size in (_FILE_BYTES, _FILE_BYTES - 1)):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(self.path) as new_file:
                new_file.write(2 * slot)
            return
        with self.path.open("r+b") as file:
            file.seek(self._next_slot * SLOT_BYTES)
            file.write(slot)
            file.truncate(_FILE_BYTES)
            os.fsync(file.fileno())
        self._next_slot = 1 - self._next_slot

    def mark_incomplete(self) -> None:
        """Cut the last blank off: a disk that takes no data may still shorten a file."""
        with suppress(OSError), self.path.open("ab") as file:
            file.truncate(min(file.tell(), _FILE_BYTES - 1))
            os.fsync(file.fileno())


def _encode(safeguards: Safeguards) -> bytes:
    body = json.dumps(safeguards.model_dump()).encode()
    line = b"%08x %s" % (zlib.crc32(body), body)
    if len(line) >= SLOT_BYTES:
        raise OSError("the faults and commands do not fit into their record")
    return line.ljust(SLOT_BYTES - 1) + b"\n"


def _decode(slot: bytes) -> Safeguards | None:
    checksum, _, body = slot.rstrip(b" \n\0").partition(b" ")
    if checksum != b"%08x" % zlib.crc32(body):
        return None
    try:
        return Safeguards.model_validate_json(body)
    except ValidationError:
        return None

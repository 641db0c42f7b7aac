"""Small text files, as editors really save them."""

import codecs
from pathlib import Path

from bmsd.errors import UserError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark declares."""
    return next((name for mark, name in _MARKS if head.startswith(mark)), None)


def read_bytes(path: Path, what: str, max_bytes: int) -> bytes:
    """Read a whole file; `what` names its kind in errors."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise UserError(f"{path}: cannot read the {what}: {error.strerror}") from None
    if len(raw) > max_bytes:
        raise UserError(f"{path}: too large for a {what} (the limit is {max_bytes:,} bytes)")
    return raw


def read_text(path: Path, what: str, max_bytes: int) -> str:
    """As `read_bytes`, decoded, and with any line ends."""
    raw = read_bytes(path, what, max_bytes)
    try:
        text = raw.decode(marked_encoding(raw) or "utf-8")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: not UTF-8 text; save the {what} as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")

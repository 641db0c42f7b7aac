"""Small text files, as editors really save them."""

# ruff: noqa: RUF001

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from bmsd.errors import UserError

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
MAX_TOML_BYTES = 4_000_000

# Strings and comments are matched only to be passed over. An unclosed one runs to its end.
_TOKEN = re.compile(
    r'''"""(?s:\\.|.)*?(?:"""|\Z) | \'\'\'(?s:.)*?(?:\'\'\'|\Z)
    | "(?:\\.|[^"\\\n])*+"? | '[^'\n]*+'? | \#.*
    | [“„‘](?P<curly>[^“”„‘’"'\n]*+)[”“’]
    | (?P<foreign>[^\x00-\x7f])''',
    re.VERBOSE,
)
_HINTS = (
    (r"=\s*(True|False|TRUE|FALSE|(?i:yes|no|on|off))\s*$", "write true or false"),
    (r"=\s*[-+]?\d+,\d+\s*$", "write a decimal point, not a comma"),
    (r"=\s*[-+]?\.\d+\s*$", "write a 0 before the decimal point"),
    (r"=\s*[-+]?[\d.,]+\s*[A-Za-z%°]+\s*$", "write the number without its unit"),
    (r'=\s*".*\\', "put text with a backslash in single quotes"),
    (r"""=\s*[^\s"'\[{]""", "put text in quotes"),
    (r"^\s*[\w-]+\s*:", "write = between a key and its value"),
    (r"[“”„‘’]", 'use straight quotes: "'),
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


def read_toml(path: Path, what: str) -> dict[str, Any]:
    """Parse a TOML file; `what` names its kind in errors. Pasted spaces and quotes are forgiven."""
    text = read_text(path, what, MAX_TOML_BYTES)
    if not text.isascii():
        text = _TOKEN.sub(_as_typed, text)
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UserError(f"{path}: not valid TOML: {error}{_hint(text, str(error))}") from None


def _as_typed(token: re.Match[str]) -> str:
    """Outside strings, a character that only looks like ASCII can mean nothing else."""
    if token["curly"] is not None:
        return f"'{token['curly']}'"
    if not token["foreign"]:
        return token[0]
    if token[0] in "−–":
        return "-"
    return {"Zs": " ", "Cf": ""}.get(unicodedata.category(token[0]), token[0])


def _hint(text: str, error: str) -> str:
    place = re.search(r"at line (\d+), column (\d+)", error)
    if error.startswith(("Cannot", "Duplicate")):
        return "; it is there twice"
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    culprit = line[int(place[2]) - 1 :][:1] if place else ""
    if not culprit.isascii():
        return f"; remove the character {unicodedata.name(culprit, ascii(culprit)).lower()}"
    setting = line[:1000].partition("#")[0]
    return next((f"; {hint}" for sign, hint in _HINTS if re.search(sign, setting)), "")

"""Loads DBC files as people write them, which is more loosely than cantools allows."""

import logging
import re
from pathlib import Path

from cantools.database.can import Database

from bmsd.base.text import marked_encoding, read_bytes
from bmsd.errors import UserError

_MAX_DBC_BYTES = 20_000_000
# Names for values, and groups. bmsd uses neither, and they often name signals that are gone.
_UNUSED_STATEMENT = re.compile(r'^[ \t]*(?:VAL_|SIG_GROUP_)[ \t]+\d(?:"[^"\n]*"|[^";])*;', re.M)
_BEFORE_NAME_WITH_DIGIT = (
    re.compile(r"^([ \t]*(?:SG_|BO_[ \t]+\d+)[ \t]+)(?=\d\w*(?:[ \t]+\w+)?[ \t]*:)", re.M),
    re.compile(r"(\b(?:SG_|SIG_VALTYPE_|SG_MUL_VAL_)[ \t]+\d+[ \t]+)(?=\d)"),
    re.compile(r"(\bSG_MUL_VAL_[ \t]+\d+[ \t]+\w+[ \t]+)(?=\d)"),
)


def loaded_name(name: str) -> str:
    """What `Signal` or `Message.Signal` is called once loaded: none may begin with a digit."""
    return re.sub(r"(^|\.)(?=\d)", r"\1_", name)


def load_dbc(path: Path) -> Database:
    raw = read_bytes(path, "DBC file", _MAX_DBC_BYTES)
    if not raw.strip():
        raise UserError(f"{path}: the DBC file is empty")
    # Names are ASCII; only comments and the degree sign depend on the code page.
    text = re.sub(r"\r\n?", "\n", raw.decode(marked_encoding(raw) or "cp1252", errors="replace"))
    # The lines stay where they are, since an error gives their number.
    text = _UNUSED_STATEMENT.sub(lambda match: "\n" * match[0].count("\n"), text)
    for place in _BEFORE_NAME_WITH_DIGIT:
        text = place.sub(r"\1_", text)
    # Its warnings are about messages that nobody here asked for.
    logging.getLogger("cantools").setLevel(logging.ERROR)
    database = Database(strict=False)
    try:
        database.add_dbc_string(text)
    except Exception as error:  # The parser has no one exception type.
        cause = "".join(filter(str.isprintable, " ".join(str(error).split())))
        raise UserError(
            f"{path}: not a valid DBC file: {cause:.160}; correct or remove the lines at fault"
        ) from None
    return database

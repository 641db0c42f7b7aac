"""Logs with one JSON object on each line, such as saved MQTT messages."""

import json
import re
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from bmsd.logs.columns.header import Header, Row
from bmsd.logs.columns.layout import read_headings
from bmsd.logs.columns.rows import Rows
from bmsd.logs.notes import Notes

_MOST_KEYS = 500
_TRAILING_COMMA = re.compile(r",(?= ?(?:}|$))")


def read_json_lines(
    head: list[str], batches: Iterator[list[str]], progress: Callable[[], float], notes: Notes
) -> tuple[Header, Iterator[Rows]]:
    """The keys of the objects in `head` are the columns."""
    keys = list(dict.fromkeys(key for line in head for key in _fields(line)))[:_MOST_KEYS]
    if not keys:
        raise notes.error("JSON is read with one object on each line; convert it with jq -c '.[]'")
    return Header(read_headings(keys), 0, 0), _rows(chain([head], batches), keys, progress, notes)


def _rows(
    batches: Iterator[list[str]], keys: list[str], progress: Callable[[], float], notes: Notes
) -> Iterator[Rows]:
    first = 1
    for lines in batches:
        cells: list[Row] = []
        unread = []
        for number, line in enumerate(lines, first):
            fields = _fields(line)
            cells.append([fields.get(key, "") for key in keys] if fields else [])
            if line.strip() and not any(key in fields for key in keys):
                unread.append(number)
        notes.count("lines skipped for holding no JSON object with these keys", unread)
        yield Rows(range(first, first + len(lines)), cells, progress())
        first += len(lines)


def _fields(line: str) -> dict[str, str]:
    """Numbers stay text, to be read like those of any other table."""
    text = _TRAILING_COMMA.sub("", line)
    try:
        return dict(_flattened("", json.loads(text, parse_float=str, parse_int=str)))
    except (ValueError, RecursionError):
        return {}


def _flattened(name: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flattened(f"{name}.{key}" if name else key, item)
    elif name and isinstance(value, str):
        yield name, value

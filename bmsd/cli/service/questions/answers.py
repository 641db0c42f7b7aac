"""Reads the answers to `bmsd init` as people type them. Each raises UserError for a bad one."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from bmsd.errors import UserError
from bmsd.settings import Settings, suggest, validate

# Enough for a model to accept one key at a time.
_PLACEHOLDERS = {"cell": "-", "battery": {}, "source": {}}
_NUMBER_ONE = re.compile(r"(?<!\d)0*1(?!\d)")


def as_key(
    model: type[Settings], key: str, tidy: Callable[[str], str] = str, **beside: object
) -> Callable[[str], Any]:
    """Reads an answer as the configuration reads that key, when it stands beside these."""
    others = {name: value for name, value in _PLACEHOLDERS.items() if name in model.model_fields}

    def read(answer: str) -> Any:
        try:
            return getattr(validate(model, others | beside | {key: tidy(answer)}), key)
        except UserError as error:
            raise UserError(str(error).removeprefix(f"{key}: ")) from None

    return read


def plain_number(answer: str) -> str:
    """`280 Ah`, `4S`, `2,9`. A comma before three digits could be either."""
    return re.sub(r",(?!\d{3}$)", ".", re.sub(r"(?i)(?<=[\d ])(ah?|s|p)$", "", answer).strip())


def one_of(choices: Sequence[str]) -> Callable[[str], str]:
    def read(answer: str) -> str:
        if answer.lower() not in choices:
            raise UserError(f"{answer!r} is not on offer; {suggest(answer, choices)}")
        return answer.lower()

    return read


def yes_or_no(answer: str) -> bool:
    if not is_none(answer) and answer.lower() not in ("yes", "y", "true"):
        raise UserError("answer yes or no")
    return not is_none(answer)


def is_none(answer: str) -> bool:
    return answer.lower() in ("none", "no", "n", "false")


def optional(read: Callable[[str], Any]) -> Callable[[str], Any]:
    return lambda answer: None if is_none(answer) else read(answer)


def absolute_path(answer: str) -> str:
    return str(Path(answer).expanduser().absolute())


def numbered(first: str, count: int) -> list[str]:
    """The names of all cells from that of the first: its last 1 counts up, or else `{n}`."""
    if "{n}" in first:
        return [first.replace("{n}", str(number)) for number in range(1, count + 1)]
    if not (ones := list(_NUMBER_ONE.finditer(first))):
        raise UserError("give the name of cell 1, or write {n} for the cell's number")
    head, width, tail = first[: ones[-1].start()], len(ones[-1][0]), first[ones[-1].end() :]
    return [f"{head}{number:0{width}}{tail}" for number in range(1, count + 1)]


def addresses(answer: str) -> list[int]:
    """`1, 2`, `1 2` or `1-4`."""
    found: list[int] = []
    for part in re.sub(r" *- *", "-", answer).replace(",", " ").split() or [""]:
        if not (match := re.fullmatch(r"(\d{1,3})(?:-(\d{1,3}))?", part)):
            raise UserError("give numbers, as in 1,2 or 1-4")
        first, last = sorted(map(int, (match[1], match[2] or match[1])))
        found += range(first, last + 1)
    if len(set(found)) < len(found):
        raise UserError("each pack needs an address of its own; see its DIP switches")
    return found


def shunt_ohm(answer: str) -> str:
    """From a rating such as `500 A 50 mV`; a bare number is in ohms."""
    amperes, millivolts = (re.search(rf"(?i)(\d+\.?\d*) *{unit}\b", answer) for unit in ("A", "mV"))
    if amperes and millivolts and float(amperes[1]):
        return f"{float(millivolts[1]) / 1000 / float(amperes[1]):.6g}"
    return plain_number(answer)

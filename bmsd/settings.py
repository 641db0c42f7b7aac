"""The base of every settings table, and errors that name the key at fault."""

import copy
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, ValidationInfo
from pydantic_core import ErrorDetails

from bmsd.base.text import read_toml as read_toml
from bmsd.errors import UserError

Table = dict[str, Any]


class Settings(BaseModel):
    """Frozen, finite and closed to unknown keys. A field's docstring is its reference entry."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        use_attribute_docstrings=True,
        defer_build=True,
    )


SettingsT = TypeVar("SettingsT", bound=BaseModel)


def _beside_file(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path.expanduser()


LocalPath = Annotated[Path, AfterValidator(_beside_file)]
"""A path; a relative one starts at the folder of the file that names it."""
Name = Annotated[str, AfterValidator(lambda name: name.strip().lower())]
"""One of bmsd's own names, in any case."""
Fraction = Annotated[float, Field(ge=0, le=1)]
_PATTERN_MEANINGS: dict[str, str] = {}


def pattern(expression: str, meaning: str) -> str:
    """For a field's `pattern`. An error then gives the meaning, not the expression."""
    _PATTERN_MEANINGS[expression] = meaning
    return expression


def suggest(word: str, choices: Iterable[str]) -> str:
    """The remedy for a name that is not among the choices."""
    names = sorted(choices)
    folded = {name.lower(): name for name in names}
    close = difflib.get_close_matches(word.lower(), folded, n=1, cutoff=0.7)
    return f"did you mean {folded[close[0]]!r}?" if close else f"choose from {', '.join(names)}"


def validate(
    model: type[SettingsT],
    values: Mapping[str, Any],
    *,
    file: Path | None = None,
    section: str = "",
    other_keys: Iterable[str] = (),
    as_flags: bool = False,
) -> SettingsT:
    """Check values against a model. `other_keys` are legal in the same table, for suggestions."""
    context = {"folder": file.parent if file else Path()}
    try:
        try:
            return model.model_validate(values, context=context)
        except ValidationError as error:
            return model.model_validate(_with_choices_recased(values, error), context=context)
    except ValidationError as error:
        keys = [*model.model_fields, *other_keys]
        # A misspelt key also makes the real one missing: name the cause first.
        problems = sorted(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
        text = "; ".join(_describe(problem, section, keys, as_flags) for problem in problems[:3])
        raise UserError(f"{file}: {text}" if file else text) from None


def split_keys(table: Table, model: type[BaseModel]) -> tuple[Table, Table]:
    """The keys that are the model's, and the rest."""
    own = {key: value for key, value in table.items() if key in model.model_fields}
    return own, {key: value for key, value in table.items() if key not in own}


@contextmanager
def blame(file: Path | None, place: str = "") -> Iterator[None]:
    """Put the file and the key before an error that does not know them."""
    try:
        yield
    except UserError as error:
        if file is None:
            raise
        raise UserError(" ".join(filter(None, (f"{file}:", place, str(error))))) from None


def _with_choices_recased(values: Mapping[str, Any], error: ValidationError) -> Table:
    """`"CC-CV"` is `"cc-cv"`."""
    mended = copy.deepcopy(dict(values))
    for problem in error.errors():
        if problem["type"] == "literal_error" and isinstance(typed := problem["input"], str):
            choices = re.findall(r"'(.*?)'", problem["ctx"]["expected"])
            # A union adds steps to the location that the values do not have.
            with suppress(LookupError, TypeError):
                table: Any = mended
                for step in problem["loc"][:-1]:
                    table = table[step]
                by_case = {choice.lower(): choice for choice in choices}
                table[problem["loc"][-1]] = by_case[typed.strip().lower()]
    return mended


def _describe(problem: ErrorDetails, section: str, keys: list[str], as_flags: bool) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    place = f"[{section}] {key}".strip() if section else key
    if as_flags and key:
        place = f"--{problem['loc'][0]}".replace("_", "-")
    if problem["type"] == "extra_forbidden":
        remedy = suggest(key, keys) if len(problem["loc"]) == 1 else "check its spelling"
        return f"{place}: unknown key; {remedy}"
    if problem["type"] == "missing":
        return f"{place}: missing; add it"
    cause = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if meaning := _PATTERN_MEANINGS.get(str(problem.get("ctx", {}).get("pattern"))):
        cause = f"should be {meaning}"
    value = problem["input"]
    if problem["type"] != "value_error" and isinstance(value, str | int | float):
        cause += f", not {value!r:.60}"
    return f"{place}: {cause}" if place else cause

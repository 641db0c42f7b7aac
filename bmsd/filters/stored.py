"""The version check of the files that `bmsd tune` and `bmsd train` write."""

from pathlib import Path

from pydantic import PositiveInt, TypeAdapter, ValidationError

from bmsd.errors import UserError


def check_version(path: Path, found: object, known: int, command: str) -> None:
    try:
        version = TypeAdapter(PositiveInt).validate_python(found)
    except ValidationError:
        remedy = f"use a file that `{command}` wrote"
        raise UserError(f"{path}: version: missing or not valid; {remedy}") from None
    if version > known:
        raise UserError(
            f"{path}: version {version} is newer than this bmsd reads ({known}); upgrade bmsd"
        )

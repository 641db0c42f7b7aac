"""The version check of the files that `bmsd tune` and `bmsd train` write."""

from pathlib import Path

from bmsd.errors import UserError


def check_version(path: Path, found: object, known: int, command: str) -> None:
    if type(found) is not int or found < 1:
        raise UserError(f"{path}: version: missing or not valid; use a file that `{command}` wrote")
    if found > known:
        raise UserError(
            f"{path}: version {found} is newer than this bmsd reads ({known}); upgrade bmsd"
        )

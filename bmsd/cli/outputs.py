"""What a command checks of its output files before any long work."""

import os
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path

from bmsd.base.files import cannot_write
from bmsd.errors import UserError
from bmsd.logs.options import LogOptions


def check_outputs(
    outputs: Sequence[Path | None],
    inputs: Sequence[Path | None] = (),
    log_options: LogOptions | None = None,
) -> None:
    """Each must be writable, and none may replace another, an input, or any log."""
    paths = list(filter(None, outputs))
    for path in paths:
        if path == Path("-"):
            raise UserError("-: this output cannot go to standard output; name a file")
        _check_place(path, filter(None, inputs))
        _check_writable(path)
        if path.is_file() and _is_log(path, log_options or LogOptions()):
            raise UserError(
                f"{path}: holds a log, which would be lost; choose another name, or delete it first"
            )
    if len({path.resolve() for path in paths}) < len(paths):
        raise UserError(f"{paths[0]}: is both --out and --plot; choose two names")


def _check_place(path: Path, inputs: Iterable[Path]) -> None:
    if path.is_dir():
        raise UserError(f"{path}: is a folder; name a file")
    if not path.parent.is_dir():
        raise UserError(f"{path}: the folder {path.parent} does not exist; create it")
    if path.is_file() and any(source.exists() and path.samefile(source) for source in inputs):
        raise UserError(f"{path}: is also an input, and would be lost; choose another name")


def _check_writable(path: Path) -> None:
    try:
        try:
            path.stat()
        except FileNotFoundError:
            pass
        else:
            if not os.access(path, os.W_OK):
                raise UserError(f"{path}: is read-only, and is left as it is; choose another name")
            if not path.is_file():
                return
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise cannot_write(path, error) from None


def _is_log(path: Path, options: LogOptions) -> bool:
    """`--out *.csv` names the first log as the output. An earlier replay's rows may go."""
    from bmsd.logs.reader import open_log

    with path.open("rb") as file:
        if b",soc,soc_sigma," in file.readline(200):
            return False
    try:
        open_log(path, options)
    except UserError:
        return False
    return True

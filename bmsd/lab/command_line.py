"""What the commands that make cell, tuning and network files share."""

import shlex
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from bmsd.errors import UserError


def as_typed() -> str:
    """A file's name need not be valid UTF-8, but the file that records it must be."""
    return shlex.join(["bmsd", *sys.argv[1:]]).encode(errors="replace").decode()


def rebuild_each(rebuild: Callable[[str], Path], all_names: Iterable[str]) -> None:
    """Rebuild the shipped files that the arguments name, or else all, and print their paths."""
    try:
        for name in sys.argv[1:] or all_names:
            print(rebuild(name))
    except UserError as error:
        print(f"bmsd: {error}", file=sys.stderr)
        sys.exit(2)

"""The virtual environment that the service runs in."""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import distributions
from pathlib import Path

from bmsd.errors import UserError
from bmsd.install.programs import ask, run

_EXTRAS = "[plot,bluetooth]"
_DESCRIBE = (
    "import os, struct, sys;"
    "print(int(sys.version_info >= (3, 11)), 8 * struct.calcsize('P'), end=' ');"
    "print(os.path.realpath(sys.base_prefix))"
)


def choose_python() -> str:
    """$PYTHON, or the system's own, which outlasts the one that runs this command."""
    chosen = os.environ.get("PYTHON")
    problem = "cannot be run"
    for python in [chosen] if chosen else ["/usr/bin/python3", sys.executable]:
        if (answer := ask(python, "-c", _DESCRIBE)) is None:
            continue
        is_recent, bits, prefix = answer.strip().split(" ", 2)
        # Not the kernel's word: a 32-bit Raspberry Pi OS boots a 64-bit kernel.
        if bits != "64":
            raise UserError(
                f"this system is {bits}-bit; bmsd needs a 64-bit one,"
                " such as Raspberry Pi OS (64-bit)"
            )
        if is_recent != "1":
            problem = "is older than 3.11"
        elif not chosen and prefix.startswith(("/home/", "/root/")):
            problem = "is in a home folder, which the service cannot see"
        else:
            return python
    raise UserError(
        f"{python} {problem}; install Python 3.11 or later (Raspberry Pi OS Bookworm has it),"
        " or name one in the variable PYTHON"
    )


def works(folder: Path) -> bool:
    """After an upgrade of Python, the files are all there and none of them runs."""
    return ask(folder / "bin/pip", "--version") is not None


@contextmanager
def working_environment(folder: Path, python: str) -> Iterator[None]:
    """A broken one is made anew, and is put back if the body fails."""
    if works(folder):
        yield
        return
    aside = folder.with_name(f"{folder.name}.broken")
    # One that is there already is the real one, left by a repair that was cut short.
    if folder.exists() and not aside.exists():
        print(f"{folder} does not run, as after an upgrade of Python; making it anew.")
        folder.rename(aside)
    try:
        run(python, "-m", "venv", "--clear", folder)
        yield
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        if aside.exists():
            aside.rename(folder)
        raise
    if lost := _requested(aside) - _requested(folder) - {"setuptools"}:
        print(f"Add your own packages again: sudo {folder}/bin/pip install", *sorted(lost))
    shutil.rmtree(aside, ignore_errors=True)


def install_package(folder: Path, source: str) -> None:
    """`source` is a wheel, a clone or a URL."""
    pip = (folder / "bin/pip", "install", "--quiet", "--disable-pip-version-check")
    is_url = "://" in source
    run(*pip, f"bmsd{_EXTRAS} @ {source}" if is_url else f"{source}{_EXTRAS}")
    if is_url or source.endswith(".whl"):
        # pip skips a wheel whose version number it has.
        run(*pip, "--force-reinstall", "--no-deps", source)


def _requested(folder: Path) -> set[str]:
    """The packages that were asked for by name."""
    paths = [str(path) for path in folder.glob("lib/python*/site-packages")]
    found = distributions(path=paths) if paths else ()
    return {each.name for each in found if each.read_text("REQUESTED") is not None}

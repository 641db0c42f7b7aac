"""The `bmsd` command."""

import io
import os
import sys
from collections.abc import Iterable
from importlib import import_module
from typing import Annotated, NoReturn

import typer

from bmsd.errors import UserError
from bmsd.version import __version__

# Each is the function `command` in its module.
COMMANDS = {
    "demo": "bmsd.cli.demo",
    "init": "bmsd.cli.service.init",
    "check": "bmsd.cli.service.check",
    "learn": "bmsd.cli.service.learn",
    "run": "bmsd.cli.service.run",
    "status": "bmsd.cli.service.status",
    "install": "bmsd.cli.service.install",
    "safe-off": "bmsd.cli.service.safe_off",
    "replay": "bmsd.cli.replay",
    "report": "bmsd.cli.report",
    "cells": "bmsd.cli.cells",
    "fit": "bmsd.cli.lab.fit",
    "tune": "bmsd.cli.lab.tune",
    "train": "bmsd.cli.lab.train",
    "bench": "bmsd.cli.lab.bench",
}


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"bmsd {__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Battery state of charge, with an honest uncertainty.

    Example: bmsd demo
    """


def build_app(names: Iterable[str] = COMMANDS) -> typer.Typer:
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in names:
        app.command(name)(import_module(COMMANDS[name]).command)
    return app


def main() -> None:
    # The matrices are tiny: more threads would only cost memory and latency.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A terminal that cannot show ° or σ is no reason to fail.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    # Loading only the chosen command keeps the daemon small and `safe-off` quick.
    chosen = tuple(name for name in COMMANDS if sys.argv[1:2] == [name])
    try:
        try:
            build_app(chosen or COMMANDS)(prog_name="bmsd")
        finally:
            _flush_output()
    except KeyboardInterrupt:
        sys.exit(130)
    except BrokenPipeError:
        sys.exit(1)
    except UserError as error:
        _refuse(str(error))
    except OSError as error:
        # In the daemon it is a fault of bmsd's own, and the journal should have the traceback.
        if chosen == ("run",):
            raise
        _refuse(f"{error.filename}: {error.strerror}" if error.filename else str(error))


def _flush_output() -> None:
    """Left to Python's exit, a closed pipe or a full disk gives a stray message and code 120."""
    try:
        print(end="", flush=True)
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        error.filename = "standard output"
        raise


def _refuse(message: str) -> NoReturn:
    print(f"bmsd: {message}", file=sys.stderr)
    sys.exit(2)

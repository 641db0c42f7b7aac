"""The commands by name, and the parser of their arguments."""

from collections.abc import Iterable
from importlib import import_module
from typing import Annotated

import typer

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

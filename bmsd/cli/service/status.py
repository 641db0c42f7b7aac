"""`bmsd status`."""

import json
import sys
from typing import Annotated

import typer

from bmsd.cli.options import ConfigFile


def command(
    config: ConfigFile = None,
    as_json: Annotated[
        bool, typer.Option("--json", help="A line for each battery, as /api/status gives it.")
    ] = False,
) -> None:
    """Show the running daemon's figures. Exits with 1 unless it runs and gets samples.

    Example: bmsd status
    """
    from bmsd.daemon.locations import find_config
    from bmsd.daemon.status.client import NotRunningError, ask_daemon
    from bmsd.daemon.status.text import report

    try:
        batteries = ask_daemon(find_config(config))
    except NotRunningError as error:
        print(f"bmsd: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    print("\n".join(map(json.dumps, batteries)) if as_json else "\n\n".join(map(report, batteries)))
    if any(battery["status"] != "online" for battery in batteries):
        raise typer.Exit(1)

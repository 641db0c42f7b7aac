"""`bmsd safe-off`."""

import sys

import typer

from bmsd.cli.options import ConfigFile


def command(config: ConfigFile = None) -> None:
    """Set the charger's duty to 0. Exits with 1 if the output cannot be reached.

    It reads only the output's own keys, so a broken cell file or state file does not stop it.

    Example: bmsd safe-off
    """
    from bmsd.daemon.locations import find_config
    from bmsd.daemon.safe_off import safe_off

    path = find_config(config)
    try:
        had_charger = safe_off(path)
    except OSError as error:
        print(f"bmsd: the charger may still be ON; cut its supply: {error}", file=sys.stderr)
        raise typer.Exit(1) from None
    outcome = "The duty is 0." if had_charger else "No charger is configured."
    print(outcome if config else f"{path}: {outcome}")

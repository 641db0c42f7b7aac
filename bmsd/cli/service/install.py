"""`bmsd install`."""

from pathlib import Path
from typing import Annotated

from typer import Option

from bmsd.errors import require


def command(
    source: Annotated[
        str | None,
        Option("--from", metavar="WHEEL|CLONE|URL", help="Install that version, not this one."),
    ] = None,
    remove: Annotated[bool, Option("--remove", help="Stop the service and remove it.")] = False,
    root: Annotated[
        Path | None, Option(metavar="DIR", help="Only lay the files out under DIR.")
    ] = None,
) -> None:
    """Set this bmsd up as a systemd service, or upgrade the service to it.

    The configuration and the saved state are always kept.

    Example: sudo bmsd install
    """
    from bmsd.install import service

    require(not (source and (remove or root)), "--from goes with neither --remove nor --root")
    if remove:
        service.remove(root.absolute() if root else service.SYSTEM)
    elif root:
        service.lay_out(root)
        print(f"The service's files are under {root}.")
    else:
        service.install(service.SYSTEM, source)

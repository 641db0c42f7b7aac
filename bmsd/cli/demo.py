"""`bmsd demo`."""

from typing import Annotated

from typer import Option


def command(
    keep_running: Annotated[
        bool, Option("--keep-running", help="Cycle the cell until Ctrl-C.")
    ] = False,
    speed: Annotated[
        float, Option(metavar="FACTOR", min=1, max=10_000, help="Times real time.")
    ] = 120.0,
) -> None:
    """Run the real daemon on a simulated cell and charger, with a broker and a status page.

    Example: bmsd demo --keep-running
    """
    import logging

    import uvloop

    from bmsd.daemon.journal import background_logging
    from bmsd.demo.show import run_demo

    with background_logging(logging.ERROR):
        uvloop.run(run_demo(speed, keep_running))

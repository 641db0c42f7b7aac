"""`bmsd demo`."""

from typing import Annotated

from typer import Option


def command(
    keep_running: Annotated[
        bool, Option("--keep-running", help="Let the days go on until Ctrl-C.")
    ] = False,
    speed: Annotated[
        float,
        Option(metavar="FACTOR", min=1, max=10_000, help="Times real time, after the quick days."),
    ] = 240.0,
    mqtt_port: Annotated[
        int | None,
        Option(metavar="PORT", min=1, max=65535, help="By default 1883, or any that is free."),
    ] = None,
    web_port: Annotated[
        int | None,
        Option(metavar="PORT", min=1, max=65535, help="By default 8080, or any that is free."),
    ] = None,
) -> None:
    """Run the real daemon on a simulated home bank and charger, with a broker and a status page.

    Example: bmsd demo --keep-running
    """
    import logging

    import uvloop

    from bmsd.daemon.journal import background_logging
    from bmsd.demo.show import run_demo

    with background_logging(logging.ERROR):
        uvloop.run(run_demo(speed, keep_running, mqtt_port, web_port))

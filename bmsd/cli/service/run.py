"""`bmsd run`."""

from bmsd.cli.options import ConfigFile


def command(config: ConfigFile = None) -> None:
    """Run the daemon: estimate, publish and charge until it is stopped.

    Example: bmsd run
    """
    from bmsd.daemon.launch import run_daemon

    run_daemon(config)

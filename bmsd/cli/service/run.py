"""`bmsd run`."""

from bmsd.cli.options import ConfigFile


def command(config: ConfigFile) -> None:
    """Run the daemon: estimate, publish and charge until it is stopped.

    Example: bmsd run --config /etc/bmsd/bmsd.toml
    """
    import uvloop

    from bmsd.daemon.assembly import Daemon
    from bmsd.daemon.config import load_config
    from bmsd.daemon.journal import background_logging

    with background_logging():
        uvloop.run(Daemon(load_config(config)).run())

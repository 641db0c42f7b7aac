"""`bmsd check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from bmsd.daemon.config import Config
    from bmsd.driver import Source


def command(
    config: Annotated[
        Path | None, typer.Option("--config", metavar="FILE", help="The configuration.")
    ] = None,
    probe: Annotated[
        bool, typer.Option("--probe", help="Show live samples, and look for wiring mistakes.")
    ] = False,
    seconds: Annotated[
        float | None,
        typer.Option(metavar="S", help="How long to probe, by default 10; Ctrl-C ends it sooner."),
    ] = None,
    port: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Find the protocol, speed and address of a BMS here."),
    ] = None,
) -> None:
    """Check a configuration, and show the limits in force.

    --probe only listens: it never drives the charger, publishes or saves. It exits with 1 if no
    sample comes, or if a sign, a unit or the cell count looks wrong.

    Example: bmsd check --config /etc/bmsd/bmsd.toml --probe
    """
    from bmsd.cli.service.probe import lone_port
    from bmsd.daemon.config import load_config
    from bmsd.daemon.joining import join
    from bmsd.errors import UserError
    from bmsd.settings import blame

    if seconds is not None and not 0 < seconds <= 86_400:
        raise UserError(f"--seconds: should be above 0 and at most 86400, not {seconds:g}")
    if port := port or (lone_port(config) if probe and config else None):
        _find_bms(port)
        return
    if config is None:
        raise UserError("give --config FILE, or --port PATH to look for a BMS")
    settings = load_config(config)
    with blame(config):
        source = settings.source.create(settings.battery)
        if settings.output:
            settings.output.create(source)
        # A source of its own: an output may have attached itself to the first.
        source = join(settings.source, settings.source.create(settings.battery), settings.battery)
    rows = _summary(settings)
    if not probe:
        rows += settings.new_pipeline().supervisor.describe()
    width = max(len(label) for label, _ in rows) + 2
    print(f"{config} is valid.")
    for label, text in rows:
        print(f"  {label:<{width}}{text}")
    if probe and not _probe(settings, source, seconds):
        raise typer.Exit(1)


def _summary(config: "Config") -> list[tuple[str, str]]:
    battery = config.battery
    pack = (
        f"{battery.cell.name}, {battery.series}S{battery.parallel}P, {battery.capacity_ah:.4g} Ah,"
        f" {battery.min_v:.4g} to {battery.max_v:.4g} V"
    )
    mqtt = f"bmsd/{config.name} on {config.mqtt.address}" if config.mqtt else "off"
    return [
        ("battery", pack),
        ("source", f"{config.source_name}, stale after {config.source.stale_after_s:g} s"),
        ("filter", config.estimation.filter),
        ("state", str(config.state_dir)),
        ("MQTT", mqtt),
        ("status page", f"port {config.web.port}" if config.web else "off"),
        ("recorder", "on" if config.recorder else "off"),
        ("charger", config.output_name or "none; bmsd only monitors"),
    ]


def _find_bms(port: Path) -> None:
    from bmsd.cli.service.probe import find_bms, show_table

    if not (found := find_bms(port)):
        raise typer.Exit(1)
    show_table(found[0])


def _probe(config: "Config", source: "Source", seconds: float | None) -> bool:
    from bmsd.cli.service.probe import probe, show_table

    outcome = probe(config, source, seconds)
    if outcome.found:
        show_table(outcome.found[0])
    return outcome.is_sound

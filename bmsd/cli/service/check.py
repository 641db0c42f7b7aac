"""`bmsd check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bmsd.cli.options import ConfigFile

if TYPE_CHECKING:
    from bmsd.daemon.config import Config
    from bmsd.driver import Source


def command(
    config: ConfigFile = None,
    probe: Annotated[
        bool, typer.Option("--probe", help="Show live samples, and look for wiring mistakes.")
    ] = False,
    seconds: Annotated[
        float | None,
        typer.Option(metavar="S", help="How long to probe; Ctrl-C ends it sooner."),
    ] = None,
    port: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="Find the protocol, speed and address of a BMS here."),
    ] = None,
) -> None:
    """Check a configuration, and show the limits in force.

    --probe only listens: it never drives the charger, publishes or saves. It exits with 1 if no
    sample comes, or if a sign, a unit or the cell count looks wrong.

    Example: bmsd check --probe
    """
    from bmsd.cli.service.probe import lone_port
    from bmsd.daemon.config import load_config
    from bmsd.daemon.host.env_file import load_env_file
    from bmsd.daemon.joining import join
    from bmsd.daemon.locations import find_config
    from bmsd.errors import UserError
    from bmsd.settings import blame

    if seconds is not None and not 0 < seconds <= 86_400:
        raise UserError(f"--seconds: should be above 0 and at most 86400, not {seconds:g}")
    if port := port or (lone_port(find_config(config)) if probe else None):
        _find_bms(port)
        return
    config = find_config(config)
    notes = load_env_file(config)
    try:
        settings = load_config(config)
    except UserError as error:
        raise UserError("; ".join([str(error), *notes])) from None
    with blame(config):
        source = settings.source.create(settings.battery)
        if settings.output:
            settings.output.create(source)
        # A source of its own: an output may have attached itself to the first.
        source = join(settings.source, settings.source.create(settings.battery), settings.battery)
    notes += _check_as_service(config, settings)
    rows = _summary(settings) + [("note", note) for note in notes]
    if not probe:
        rows += settings.new_pipeline().supervisor.describe()
    width = max(len(label) for label, _ in rows) + 2
    print(f"{config} is valid.")
    for label, text in rows:
        print(f"  {label:<{width}}{text}")
    if probe and not _probe(settings, source, seconds):
        raise typer.Exit(1)


def _check_as_service(path: Path, config: "Config") -> list[str]:
    """Errors for the service's own file; for any other, notes."""
    from bmsd.daemon.host.service_user import obstacles
    from bmsd.daemon.locations import SERVICE_STATE_DIR, is_service_config
    from bmsd.errors import UserError

    is_for_service = is_service_config(path)
    folders = [config.state_dir if is_for_service else SERVICE_STATE_DIR]
    if config.recorder and config.recorder.folder:
        folders.append(config.recorder.folder)
    found = obstacles(path, folders)
    if found and is_for_service:
        raise UserError(f"{path}: " + "\n  ".join(found))
    return found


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

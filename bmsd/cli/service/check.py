"""`bmsd check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bmsd.cli.options import ConfigFile

if TYPE_CHECKING:
    from bmsd.daemon.config import Config


_LONG_SILENCE_S = 30.0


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

    --probe only listens: it never drives a charger or an inverter, publishes or saves. It exits
    with 1 if no sample comes, if a sign, a unit or the cell count looks wrong, or if the broker
    refuses the login.

    Example: bmsd check --probe
    """
    from bmsd.cli.service.probe import lone_port, probe_broker, probe_each, whole_source
    from bmsd.daemon.config import load_config
    from bmsd.daemon.host.env_file import load_env_file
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
        for each in settings.batteries:
            source = each.source.create(each.battery)
            if each.output:
                each.output.create(source)
            whole_source(each)
    notes += _check_as_service(config, settings)
    rows = _summary(settings) + _inverter(settings) + [("note", note) for note in notes]
    if not probe and not settings.packs:
        rows += settings.new_pipeline().supervisor.describe()
    width = max(len(label) for label, _ in rows) + 2
    print(f"{config} is valid.")
    for label, text in rows:
        print(f"  {label:<{width}}{text}")
    if probe:
        is_sound = probe_each(settings, seconds)
        is_refused = settings.mqtt and probe_broker(settings.mqtt).verdict == "wrong"
        if is_refused or not is_sound:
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
    def battery(of: "Config") -> str:
        cells = of.battery
        return (
            f"{cells.cell.name}, {cells.series}S{cells.parallel}P, {cells.capacity_ah:.4g} Ah,"
            f" {cells.min_v:.4g} to {cells.max_v:.4g} V"
        )

    def source(of: "Config") -> str:
        return f"{of.source_name}, stale after {of.source.stale_after_s:g} s"

    rows = [("battery", battery(config)), ("source", source(config))]
    if config.packs:
        rows = [("bank", f"{len(config.packs)} packs, {config.battery.capacity_ah:.5g} Ah")]
        rows += [(f"pack {pack.name}", f"{battery(pack)}; {source(pack)}") for pack in config.packs]
    topics = ", ".join(f"bmsd/{each.name}" for each in (config, *config.packs))
    mqtt = f"{topics} on {config.mqtt.address}" if config.mqtt else "off"
    rows += [
        ("filter", config.estimation.filter),
        ("state", str(config.state_dir)),
        ("MQTT", mqtt),
        ("status page", f"port {config.web.port}" if config.web else "off"),
        ("recorder", "on" if config.recorder else "off"),
    ]
    if config.inverter is None:
        rows.append(("charger", config.output_name or "none; bmsd only monitors"))
    return rows


def _inverter(config: "Config") -> list[tuple[str, str]]:
    from bmsd.charging.inverter.describe import describe

    if config.inverter is None or (levels := config.new_bank().levels) is None:
        return []
    link = f"{config.inverter.protocol}, {config.inverter.link.describe(config.name)}"
    rows = [("inverter", link), *describe(levels)]
    longest_s = max(each.source.stale_after_s for each in config.batteries)
    if config.source.live and longest_s > _LONG_SILENCE_S:
        text = f"a charge goes on for {longest_s:g} s after the last sample; lower stale_after_s"
        rows.append(("note", text))
    return rows


def _find_bms(port: Path) -> None:
    from bmsd.cli.service.probe import find_bms, show_tables

    if not (found := find_bms(port)):
        raise typer.Exit(1)
    show_tables(found)

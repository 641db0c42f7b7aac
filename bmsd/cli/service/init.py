"""`bmsd init`."""

import shlex
import socket
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from bmsd.errors import UserError

if TYPE_CHECKING:
    from bmsd.daemon.config import Config

Text = str | None


def command(
    out: Annotated[
        Path | None,
        Option("--out", "--config", metavar="FILE", help="By default bmsd.toml, or the service's."),
    ] = None,
    name: Annotated[Text, Option(help="Of the battery; it names the topics.")] = None,
    chemistry: Annotated[
        Text, Option("--chemistry", "--cell", metavar="lfp|nmc|CELL", help="Or a fitted cell.")
    ] = None,
    series: Annotated[Text, Option(metavar="N", help="Cells in series.")] = None,
    parallel: Annotated[Text, Option(metavar="N", help="Cells in parallel.")] = None,
    capacity_ah: Annotated[Text, Option(metavar="AH", help="Of one cell.")] = None,
    source: Annotated[
        Text,
        Option(metavar="NAME", help="A driver, or a maker: JK, Victron, ESPHome. auto searches."),
    ] = None,
    port: Annotated[Text, Option(metavar="PATH", help="For a source on a serial port.")] = None,
    address: Annotated[
        Text, Option(metavar="N", help="Of a BMS on an RS485 bus; 1,2 for two packs.")
    ] = None,
    can_preset: Annotated[
        Text, Option(metavar="NAME", help="ivt-s, pylontech, sma or victron.")
    ] = None,
    can_channel: Annotated[Text, Option(metavar="NAME", help="By default can0.")] = None,
    device: Annotated[Text, Option(metavar="NAME", help="Or address, for bluetooth.")] = None,
    shunt: Annotated[Text, Option(metavar="OHM", help='Or "500 A 50 mV", for an INA.')] = None,
    log: Annotated[Text, Option(metavar="FILE", help="For replay.")] = None,
    prefix: Annotated[Text, Option(metavar="TOPIC", help="For esphome-jk, batmon, venus.")] = None,
    current_topic: Annotated[Text, Option(metavar="TOPIC", help="For the mqtt source.")] = None,
    voltage_topic: Annotated[Text, Option(metavar="TOPIC", help="For the mqtt source.")] = None,
    temperature_topic: Annotated[Text, Option(metavar="TOPIC", help="Optional.")] = None,
    host: Annotated[Text, Option(metavar="ADDRESS", help="Of Home Assistant or a GX.")] = None,
    token_file: Annotated[Text, Option(metavar="FILE", help="Home Assistant's token.")] = None,
    current_entity: Annotated[Text, Option(metavar="ID", help="For home-assistant.")] = None,
    voltage_entity: Annotated[Text, Option(metavar="ID", help="For home-assistant.")] = None,
    temperature_entity: Annotated[Text, Option(metavar="ID", help="Optional.")] = None,
    soc_entity: Annotated[Text, Option(metavar="ID", help="Optional: the BMS's own SOC.")] = None,
    cells: Annotated[
        Text,
        Option(metavar="NAME", help="Cell 1's topic or entity; a second source; for serial, yes."),
    ] = None,
    cells_port: Annotated[Text, Option(metavar="PATH", help="Of the second source.")] = None,
    broker: Annotated[
        Text, Option(metavar="HOST:PORT|none", help="By default 127.0.0.1:1883.")
    ] = None,
    username: Annotated[Text, Option(metavar="NAME", help="At the broker.")] = None,
    password_file: Annotated[Text, Option(metavar="FILE", help="Holds its password.")] = None,
    page: Annotated[bool | None, Option(help="Serve the status page; by default yes.")] = None,
    page_port: Annotated[Text, Option(metavar="PORT", help="By default 8080.")] = None,
    network: Annotated[bool | None, Option(help="Let the home network see the page.")] = None,
    inverter: Annotated[
        Text, Option(metavar="PROTOCOL", help="pylontech, victron or sma, on a virtual bus.")
    ] = None,
    max_charge_a: Annotated[Text, Option(metavar="A", help="For the inverter.")] = None,
    max_discharge_a: Annotated[Text, Option(metavar="A", help="For the inverter.")] = None,
    probe: Annotated[
        bool | None, Option(help="Try the battery and the broker; exit with 1 if that fails.")
    ] = None,
    seconds: Annotated[
        float | None, Option(metavar="S", min=0.1, max=86_400, help="How long to probe.")
    ] = None,
    history: Annotated[
        bool | None, Option(help="For home-assistant: learn the battery from its last ten days.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a first configuration. With --chemistry and --source, it asks no questions.

    Example: bmsd init --chemistry lfp --series 4 --capacity-ah 100 --source vedirect
    """
    flags = dict(locals())

    from bmsd.cli.outputs import check_outputs
    from bmsd.cli.service.learn import learn_from_home_assistant
    from bmsd.cli.service.probe import whole_source
    from bmsd.cli.service.questions.first_config import first_config
    from bmsd.cli.service.questions.interview import Interview
    from bmsd.cli.service.questions.saving import save
    from bmsd.cli.service.questions.trial import try_out
    from bmsd.daemon.host.env_file import load_env_file
    from bmsd.daemon.locations import default_config_path, remember_config

    out = out or default_config_path()
    may_ask = chemistry is None or source is None
    check_outputs([out], [Path(chemistry) if chemistry else None])
    if out.is_file() and not force and not (may_ask and _agrees_to_replace(out)):
        raise UserError(f"{out}: exists, and is left as it is; name another, or add --force")
    interview = Interview(flags, may_ask, out)
    keys = first_config(interview)
    load_env_file(out)
    config = save(keys, interview.secrets, out)
    remember_config(out)
    print(f"Wrote {', '.join(map(str, [out, *interview.secrets]))}.")
    if config.packs:
        print("It takes the packs to be alike; correct capacity_ah there if they are not.")
    if config.inverter:
        print(
            "The limits are only shown so far. docs/inverter.md says how to connect the inverter."
        )
    try:
        whole_source(config.batteries[0])
    except UserError as error:
        print(f"It cannot run yet: {error}")
        is_sound = False
    else:
        wants_probe = interview.agrees("probe", "Try it on the battery now")
        is_sound = wants_probe and try_out(config, keys, out, seconds)
    next_steps = _next_steps(config, out, is_sound)
    question = "Learn the battery from Home Assistant's last ten days"
    if config.source_name == "home-assistant" and interview.agrees("history", question):
        try:
            learn_from_home_assistant(config, out)
        except UserError as error:
            print(f"Nothing was learned: {error}. `bmsd learn` tries again.")
    print(next_steps)
    if probe and not is_sound:
        raise typer.Exit(1)


def _agrees_to_replace(path: Path) -> bool:
    from bmsd.cli.service.questions.interview import is_at_terminal

    # Piped answers were written for other questions.
    if not is_at_terminal():
        return False
    try:
        return input(f"{path} exists. Replace it? [y/N]: ").strip().lower() in ("y", "yes")
    except EOFError:
        return False


def _next_steps(config: "Config", path: Path, is_sound: bool) -> str:
    from bmsd.daemon.locations import SERVICE_CONFIG, find_config, is_service_config

    flag = f" --config {shlex.quote(str(path))}"
    with suppress(UserError):
        flag = "" if find_config(None).resolve() == path.resolve() else flag
    check, start = f"bmsd check{flag} --probe", f"bmsd run{flag}"
    if is_service_config(path):
        unit = "bmsd" if path.resolve() == SERVICE_CONFIG.resolve() else f"bmsd@{path.stem}"
        unit = shlex.quote(unit)
        # Unlike `enable --now`, this also takes up a configuration that was replaced.
        check, start = (
            f"sudo {check}",
            f"sudo systemctl enable {unit}; sudo systemctl restart {unit}",
        )
    lines = ["\nNext:", *([] if is_sound else [f"  {check}"]), f"  {start}"]
    if web := config.web:
        is_open = web.host == "0.0.0.0"
        host = f"{socket.gethostname().partition('.')[0]}.local" if is_open else web.host
        lines.append(f"Then open http://{host}:{web.port}/")
    return "\n".join(lines)

"""`bmsd init`."""

import shlex
import sys
import tomllib
from pathlib import Path
from typing import Annotated

from typer import Option

from bmsd.errors import UserError

Text = str | None


def command(
    out: Annotated[
        Path, Option("--out", "--config", metavar="FILE", help="The configuration to write.")
    ] = Path("bmsd.toml"),
    name: Annotated[Text, Option(help="Of the battery; it names the topics.")] = None,
    chemistry: Annotated[
        Text, Option("--chemistry", "--cell", metavar="lfp|nmc|CELL", help="Or a fitted cell.")
    ] = None,
    series: Annotated[Text, Option(metavar="N", help="Cells in series.")] = None,
    parallel: Annotated[Text, Option(metavar="N", help="Cells in parallel.")] = None,
    capacity_ah: Annotated[Text, Option(metavar="AH", help="Of one cell.")] = None,
    source: Annotated[
        Text, Option(metavar="DRIVER", help="serial, vedirect, can, mqtt or simulator.")
    ] = None,
    port: Annotated[Text, Option(metavar="PATH", help="For serial and vedirect.")] = None,
    can_preset: Annotated[
        Text, Option(metavar="NAME", help="ivt-s, pylontech, sma or victron.")
    ] = None,
    can_channel: Annotated[Text, Option(metavar="NAME", help="By default can0.")] = None,
    current_topic: Annotated[Text, Option(metavar="TOPIC", help="For the mqtt source.")] = None,
    voltage_topic: Annotated[Text, Option(metavar="TOPIC", help="For the mqtt source.")] = None,
    temperature_topic: Annotated[Text, Option(metavar="TOPIC", help="Optional.")] = None,
    broker: Annotated[
        Text, Option(metavar="HOST:PORT|none", help="By default 127.0.0.1:1883.")
    ] = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a first configuration. With --chemistry and --source, it asks no questions.

    Example: bmsd init --chemistry lfp --series 4 --capacity-ah 100 --source vedirect
    """
    flags = dict(locals())

    from bmsd.cli.outputs import check_outputs
    from bmsd.cli.service.first_config import first_config
    from bmsd.cli.service.interview import Interview
    from bmsd.daemon.config import parse_config
    from bmsd.files import write_atomically

    may_ask = chemistry is None or source is None
    check_outputs([out], [Path(chemistry) if chemistry else None])
    if out.is_file() and not force and not (may_ask and _agrees_to_replace(out)):
        raise UserError(f"{out}: exists, and is left as it is; name another, or add --force")
    text = first_config(Interview(flags, may_ask))
    parse_config(tomllib.loads(text), out)
    write_atomically(out, text)
    config = f"--config {shlex.quote(str(out))}"
    print(f"Wrote {out}. Next:\n  bmsd check {config} --probe\n  bmsd run {config}")


def _agrees_to_replace(path: Path) -> bool:
    # Piped answers were written for other questions.
    if not (sys.stdin and sys.stdin.isatty()):
        return False
    try:
        return input(f"{path} exists. Replace it? [y/N]: ").strip().lower() in ("y", "yes")
    except EOFError:
        return False

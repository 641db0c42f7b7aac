"""`bmsd learn`."""

import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from bmsd.cli.log_options import with_log_options
from bmsd.cli.options import ConfigFile, PackName
from bmsd.errors import UserError
from bmsd.logs.options import LogOptions

if TYPE_CHECKING:
    from bmsd.daemon.config import Config
    from bmsd.replay.learning import Learned

# What Home Assistant keeps by default.
HISTORY_DAYS = 10.0


@with_log_options
def command(
    logs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[LOG...]", help="Without any, Home Assistant's history."),
    ] = None,
    config: ConfigFile = None,
    pack: PackName = None,
    days: Annotated[
        float | None, Option(metavar="N", help="Of Home Assistant's history; by default 10.")
    ] = None,
    keep: Annotated[
        Path | None, Option(metavar="FILE", help="Save that history, for `bmsd report`.")
    ] = None,
    replace: Annotated[
        bool, Option("--replace", help="Even if the daemon has an estimate already.")
    ] = False,
    *,
    log_options: LogOptions,
) -> None:
    """Learn the battery from its history, so that the daemon starts experienced.

    The daemon must be stopped. Latched faults, commands and energy totals are kept.

    Example: bmsd learn history.csv
    """
    from bmsd.daemon.config import load_config
    from bmsd.daemon.host.env_file import load_env_file
    from bmsd.daemon.locations import find_config

    path = find_config(config)
    load_env_file(path)
    battery = load_config(path).battery_named(pack)
    if not logs:
        learn_from_home_assistant(
            battery, path, HISTORY_DAYS if days is None else days, keep, replace
        )
    elif days is not None or keep:
        raise UserError("--days and --keep are for Home Assistant's history; name no log with them")
    else:
        _require_state(battery, replace)
        _save(battery, path, _learn(battery, logs, log_options), replace)


def learn_from_home_assistant(
    config: "Config",
    config_path: Path,
    days: float = HISTORY_DAYS,
    keep: Path | None = None,
    replace: bool = False,
) -> None:
    from bmsd.cli.outputs import check_outputs
    from bmsd.replay.progress import showing_progress
    from bmsd_drivers.home_assistant.history import fetch_history
    from bmsd_drivers.home_assistant.source import HomeAssistantSettings

    if not isinstance(config.source, HomeAssistantSettings):
        raise UserError(f"name a log: the source {config.source_name!r} has no history to fetch")
    check_outputs([keep], [config_path])
    _require_state(config, replace)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        log = keep or Path(folder, "history.csv")
        with showing_progress("Fetching", as_bar=sys.stderr.isatty()) as show_progress:
            end = fetch_history(config.source, config.battery, log, days, show_progress).end
        learned = _learn(config, [log], LogOptions())
    _save(config, config_path, learned._replace(end_time_s=end.timestamp()), replace)


def _require_state(config: "Config", replace: bool) -> None:
    from bmsd.daemon.host.service_user import require_access_to_state
    from bmsd.daemon.locations import SERVICE_STATE_DIR
    from bmsd.replay.learning import require_free_state

    if config.state_dir == SERVICE_STATE_DIR:
        require_access_to_state()
    require_free_state(config, replace)


def _learn(config: "Config", logs: list[Path], options: LogOptions) -> "Learned":
    from bmsd.cli.options import from_flags
    from bmsd.driver import find_source
    from bmsd.replay.learning import learn

    source: Any = from_flags(find_source("replay"), path=logs, **options.model_dump())
    recording = source.samples(config.battery)
    start = getattr(recording, "start", None)
    learned = learn(config, recording, start, logs[0].name)
    for note in recording.notes:
        print(f"note: {note}", file=sys.stderr)
    return learned


def _save(config: "Config", config_path: Path, learned: "Learned", replace: bool) -> None:
    from bmsd.daemon import locations
    from bmsd.daemon.host.service_user import become_service_user
    from bmsd.replay.learning import save_learned
    from bmsd.replay.report.wording import duration
    from bmsd.replay.summary import summarise

    # Only now: the service's user may not be allowed to read the logs.
    if config.state_dir == locations.SERVICE_STATE_DIR:
        become_service_user()
    save_learned(config, learned, replace)
    if config.source.live:
        locations.remember_state_dir(config_path, config.state_dir)
    for label, value in summarise(learned.pipeline, learned.totals):
        print(f"{label + ':':<21}{value}")
    age = duration(learned.age_s() / 3600)
    ending = "has no past date, so it counts as" if learned.end_time_s is None else "is"
    print(f"Saved in {config.state_dir}. The history's end {ending} {age} old.")

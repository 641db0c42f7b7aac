"""`bmsd report`."""

import signal
import sys
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from bmsd.cli import options
from bmsd.cli.log_options import with_log_options
from bmsd.errors import UserError
from bmsd.logs.options import LogOptions


@with_log_options
def command(
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Or a recorder's folder.")],
    cell: options.CellName,
    out: Annotated[Path | None, Option(metavar="FILE.html", help="The page to write.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print the figures as one object.")] = False,
    capacity_ah: options.CapacityAh = None,
    series: options.Series = 1,
    parallel: options.Parallel = 1,
    temperature_c: options.TemperatureC = 25.0,
    temperature_sensor: options.TemperatureSensor = "cell",
    filter_name: options.FilterName = None,
    soc0: options.FirstGuess = None,
    decode: options.Decode = None,
    period_s: options.PeriodS = None,
    *,
    log_options: LogOptions,
) -> None:
    """Write one page on what a battery's history shows, and what to do about it.

    Example: bmsd report history.csv --cell lfp --capacity-ah 280 --series 16 --out report.html
    """
    from bmsd.base.files import write_atomically
    from bmsd.base.shared_files import or_example
    from bmsd.cli.outputs import check_outputs
    from bmsd.daemon.config import BatterySettings, EstimatorSettings
    from bmsd.driver import find_source
    from bmsd.pipeline.step import Pipeline
    from bmsd.replay.report.findings import examine
    from bmsd.replay.report.page import render, topics
    from bmsd.replay.report.survey import survey_log

    if out is None and not as_json:
        raise UserError("--out is missing: name the page to write, such as --out report.html")
    battery = options.from_flags(
        BatterySettings,
        cell=cell,
        series=series,
        parallel=parallel,
        capacity_ah=capacity_ah,
        temperature_c=temperature_c,
        temperature_sensor=temperature_sensor,
    )
    estimator = options.from_flags(EstimatorSettings, filter=filter_name, soc0=soc0)
    pipeline = Pipeline(battery.create(), estimator.create({}, battery))
    logs = [or_example(log) for log in logs]
    check_outputs([out], [*logs, Path(cell), decode], log_options)
    keys = {"path": logs, "decode": decode, "period_s": period_s, **log_options.model_dump()}
    source: Any = options.from_flags(find_source("replay"), **keys)
    recording = source.samples(pipeline.battery)

    # Leave as on Ctrl-C, with no partial file behind.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    names = [log.resolve().name if log.is_dir() else log.name for log in logs]
    survey = survey_log(pipeline, recording, getattr(recording, "start", None), names[0])
    found, track = examine(survey, recording.notes)
    if out:
        write_atomically(out, render(survey, found, track, names).encode(errors="replace"))
    for note in found.notes:
        print(f"note: {note}", file=sys.stderr)
    if as_json:
        print(found.model_dump_json())
    else:
        for topic in topics(survey, found).values():
            print(f"{topic.title}: {topic.headline}")
        print(f"\nWrote {out}; open it in a browser.")
    if found.doubt:
        print(f"warning: do not trust this result: {found.doubt}", file=sys.stderr)

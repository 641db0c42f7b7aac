"""`bmsd replay`."""

import gc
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
    logs: Annotated[list[Path], typer.Argument(metavar="LOG...", help="Played one after another.")],
    cell: options.CellName,
    filter_name: options.FilterName = None,
    soc0: options.FirstGuess = None,
    capacity_ah: options.CapacityAh = None,
    series: options.Series = 1,
    parallel: options.Parallel = 1,
    temperature_c: options.TemperatureC = 25.0,
    temperature_sensor: options.TemperatureSensor = "cell",
    out: Annotated[
        Path | None, Option(metavar="FILE|-", help="Write CSV, a row for each accepted sample.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw a .png, .svg or .pdf.")] = None,
    mqtt: Annotated[
        str | None, Option(metavar="HOST:PORT", help="Publish each second of the log.")
    ] = None,
    name: Annotated[str, Option(help="Publish under bmsd/NAME.")] = "replay",
    speed: Annotated[
        float | None, Option(metavar="FACTOR", help="1 is real time. By default, flat out.")
    ] = None,
    smooth: Annotated[
        bool, Option("--smooth", help="Correct each SOC with what the rest of the log shows.")
    ] = False,
    reference_soc0: Annotated[
        float | None,
        Option(metavar="FRACTION", help="Score against the log's coulomb count from this SOC."),
    ] = None,
    tuning_file: Annotated[
        Path | None, Option(metavar="FILE", help="Filter settings from `bmsd tune`.")
    ] = None,
    network: Annotated[
        Path | None, Option(metavar="FILE", help="From `bmsd train`, for narx and ensemble.")
    ] = None,
    capacity_method: Annotated[
        str | None, Option(metavar="NAME", help="end-of-charge, closed-loop or kalman.")
    ] = None,
    decode: options.Decode = None,
    period_s: options.PeriodS = None,
    inverter: Annotated[
        Path | None,
        Option(metavar="CONFIG", help="Add the limits that this [inverter] would have sent."),
    ] = None,
    *,
    log_options: LogOptions,
) -> None:
    """Run the daemon's pipeline on recorded logs. No state file or charger is touched.

    Example: bmsd replay drive.csv --cell panasonic-18650pf --soc0 0.5 --plot drive.png
    """
    # What start-up makes lives until the exit; searching it for garbage took a sixth of the time.
    gc.disable()
    import asyncio

    from bmsd.base.shared_files import or_example
    from bmsd.cli.outputs import check_outputs
    from bmsd.daemon.config import BatterySettings, EstimatorSettings
    from bmsd.driver import find_source
    from bmsd.pipeline.step import Pipeline
    from bmsd.replay.doubts import doubt
    from bmsd.replay.player import STANDARD_OUTPUT, Playback, play
    from bmsd.replay.summary import summarise

    # Opened by its name, a redirected standard output would be replaced, or mixed with the summary.
    out = STANDARD_OUTPUT if out == Path("/dev/stdout") else out
    playback = options.from_flags(
        Playback,
        out=out,
        plot=plot,
        mqtt=mqtt,
        name=name,
        speed=speed,
        reference_soc0=reference_soc0,
        smooth=smooth,
    )
    if smooth and inverter:
        raise UserError("--inverter shows what was known at the time, so it goes without --smooth")
    if smooth and (mqtt or speed):
        raise UserError("--smooth needs the whole log first, so it goes without --mqtt and --speed")
    battery = options.from_flags(
        BatterySettings,
        cell=cell,
        series=series,
        parallel=parallel,
        capacity_ah=capacity_ah,
        temperature_c=temperature_c,
        temperature_sensor=temperature_sensor,
    )
    estimator = options.from_flags(
        EstimatorSettings,
        filter=filter_name,
        soc0=soc0,
        tuning_file=tuning_file,
        capacity_method=capacity_method,
    )
    filter_keys = {"network": network} if network else {}
    if network and filter_name not in ("narx", "ensemble"):
        raise UserError("--network is for the filters narx and ensemble; name one with --filter")
    pipeline = Pipeline(battery.create(), estimator.create(filter_keys, battery))
    logs = [or_example(log) for log in logs]
    inputs = [*logs, Path(cell), tuning_file, network, decode, inverter]
    check_outputs([None if out == STANDARD_OUTPUT else out, plot], inputs, log_options)
    source: Any = options.from_flags(
        find_source("replay"),
        path=logs,
        decode=decode,
        period_s=period_s,
        **log_options.model_dump(),
    )
    limits = None
    if inverter:
        from bmsd.replay.inverter import InverterReplay

        limits = InverterReplay(inverter, pipeline)
    gc.freeze()
    gc.enable()
    recording = source.samples(pipeline.battery)

    # Leave as on Ctrl-C, with no partial file behind.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    totals = asyncio.run(play(pipeline, recording, playback, logs[0].name, limits))
    for note in recording.notes:
        print(f"note: {note}", file=sys.stderr)
    report = sys.stderr if out == STANDARD_OUTPUT else sys.stdout
    for label, value in [*summarise(pipeline, totals), *(limits.summary() if limits else ())]:
        print(f"{label + ':':<21}{value}", file=report, flush=True)
    if sign := doubt(pipeline, totals):
        print(f"warning: do not trust this result: {sign}", file=sys.stderr)

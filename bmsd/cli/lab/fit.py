"""`bmsd fit`."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from bmsd.cli.log_options import with_log_options
from bmsd.logs.options import LogOptions


@with_log_options
def command(
    logs: Annotated[
        list[Path],
        typer.Argument(metavar="LOG...", help="Logs that start or end full, or impedance sweeps."),
    ],
    capacity_ah: Annotated[float, Option(metavar="AH", help="Of one cell; SOC refers to it.")],
    out: Annotated[Path, Option(metavar="FILE", help="The cell file to write.")],
    series: Annotated[int, Option(metavar="N", help="Cells in series in the logs.")] = 1,
    parallel: Annotated[int, Option(metavar="N", help="Cells in parallel in the logs.")] = 1,
    temperature_c: Annotated[
        list[str] | None,
        Option(
            metavar="[TEXT=]C",
            help="For logs with no temperature, or those with TEXT in their name; may be repeated.",
        ),
    ] = None,
    soc0: Annotated[
        float | None, Option(metavar="FRACTION", help="The first SOC of logs that are never full.")
    ] = None,
    min_v: Annotated[
        float | None, Option(metavar="V", help="One cell's lower limit. By default, inferred.")
    ] = None,
    max_v: Annotated[
        float | None, Option(metavar="V", help="One cell's upper limit. By default, inferred.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="FILE", help="Draw a .png, .svg or .pdf.")] = None,
    sensitivity: Annotated[
        bool, Option("--sensitivity", help="Print how far each parameter moves the SOC estimate.")
    ] = False,
    cell: Annotated[
        str | None, Option(help="With sweeps and no logs: the cell whose OCV curve to keep.")
    ] = None,
    *,
    log_options: LogOptions,
) -> None:
    """Make a cell file from logs: drive cycles, pulse tests, slow OCV tests and charges.

    Example: bmsd fit drive.csv charge.csv --capacity-ah 2.9 --out my-cell.toml --plot fit.png
    """
    from bmsd.cli.options import from_flags
    from bmsd.cli.outputs import check_outputs
    from bmsd.lab.fit.job import Job, run_job
    from bmsd.lab.fit.request import Request, parse_temperatures

    request = from_flags(
        Request,
        name=out.stem[:200] or "cell",
        capacity_ah=capacity_ah,
        series=series,
        parallel=parallel,
        temperature_c=parse_temperatures(temperature_c or []),
        soc0=soc0,
        min_v=min_v,
        max_v=max_v,
    )
    check_outputs([out, plot], [*logs, Path(cell) if cell else None], log_options)
    run_job(Job(logs, out, plot, sensitivity, cell, log_options), request)

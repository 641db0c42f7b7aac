"""`bmsd bench`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.bench.suite import SUITES, Options, default_data_dir, find_suite
from bmsd.errors import UserError


def command(
    suites: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SUITE]...", help=f"Of {', '.join(SUITES)}, or all. Default: accuracy."
        ),
    ] = None,
    filters: Annotated[
        list[str] | None,
        typer.Option("--filter", metavar="NAME", help="A filter to score; may be repeated."),
    ] = None,
    quick: Annotated[bool, typer.Option("--quick", help="Run a small subset.")] = False,
    tuning: Annotated[
        bool, typer.Option("--tuning", help="With field: score only data that may be tuned on.")
    ] = False,
    data: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder of the recordings. Default: $BMSD_DATA."),
    ] = None,
    write: Annotated[
        Path | None,
        typer.Option(metavar="DOCS_DIR", help="Replace the tables in this folder's pages."),
    ] = None,
) -> None:
    """Measure accuracy and speed, and print the tables of the docs.

    Example: bmsd bench accuracy --filter augmented --filter ekf --quick
    """
    from bmsd.bench.report import markdown, write_table
    from bmsd.filters.registry import find_filter

    if write and not write.is_dir():
        raise UserError(f"--write {write}: not a folder; name the folder of the docs")
    if write and (quick or filters):
        raise UserError("--write would replace whole tables with a part; drop --quick and --filter")
    if tuning and (write or suites != ["field"]):
        raise UserError("--tuning is for `bmsd bench field` alone, without --write")
    for name in filters or ():
        find_filter(name)
    names = [
        each for name in suites or ["accuracy"] for each in (SUITES if name == "all" else [name])
    ]
    runs = [find_suite(name) for name in dict.fromkeys(names)]
    chosen = tuple(dict.fromkeys(filters or ()))
    options = Options(data or default_data_dir(), chosen, quick, tuning)
    for run in runs:
        for table in run(options):
            print(f"{table.title}\n\n{markdown(table)}\n", flush=True)
            if write and not write_table(table, write):
                print(f"bmsd: no page in {write} has <!-- table:{table.key} -->", file=sys.stderr)

"""`bmsd train`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from bmsd.cli import options
from bmsd.cli.lab import learning
from bmsd.cli.log_options import with_log_options
from bmsd.logs.options import LogOptions


@with_log_options
def command(
    logs: learning.Logs,
    cell: options.CellName,
    out: Annotated[Path, Option(metavar="FILE", help="The network file to write.")],
    iterations: Annotated[int, Option(metavar="N", help="Of the closed-loop training.")] = 40,
    seed: learning.Seed = 0,
    credit: Annotated[str, Option(help="Who recorded the logs; kept in the file.")] = "",
    capacity_ah: options.CapacityAh = None,
    series: options.Series = 1,
    parallel: options.Parallel = 1,
    temperature_c: options.TemperatureC = 25.0,
    soc0: learning.Soc0 = None,
    *,
    log_options: LogOptions,
) -> None:
    """Train the networks of the filters narx and ensemble, one for each temperature in the logs.

    Example: bmsd train drive.csv --cell my-cell.toml --out my-cell.json
    """
    from bmsd.filters.learned.network import write_networks
    from bmsd.lab.command_line import as_typed
    from bmsd.lab.progress import progress_bar
    from bmsd.lab.train.networks import STAGES, group_by_temperature, train

    options.from_flags(learning.Effort, iterations=iterations, seed=seed, soc0=soc0)
    pack = {"capacity_ah": capacity_ah, "series": series, "parallel": parallel}
    model, parts = learning.read_logs(
        logs, out, log_options, soc0, cell=cell, temperature_c=temperature_c, **pack
    )
    groups, notes = group_by_temperature(parts)
    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    with progress_bar("Training", STAGES * len(groups)) as advance:
        trained = train(groups, model, iterations=iterations, seed=seed, advance=advance)
    labels = {"command": as_typed(), "credit": credit}
    write_networks(out, trained.model_copy(update=labels))

    print("Errors on held-out data, in SOC points:")
    print("     °C  narx RMS  narx MAE  cdkf MAE  narx weight")
    for each in trained.networks:
        errors = (each.validation_rms, each.narx_mae, each.cdkf_mae)
        points = "".join(f"{100 * error:>10.2f}" for error in errors)
        weight = each.cdkf_mae / (each.narx_mae + each.cdkf_mae)
        print(f"{each.temperature_c:>7.1f}{points}{weight:>13.0%}")
    print(f"Wrote {out}. Use it with --network, or network in [estimator].")

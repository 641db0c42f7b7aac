"""`bmsd tune`."""

from itertools import islice
from pathlib import Path
from typing import Annotated

from typer import Option

from bmsd.cli import options
from bmsd.cli.lab import learning
from bmsd.cli.log_options import with_log_options
from bmsd.errors import UserError
from bmsd.logs.options import LogOptions
from bmsd.settings import suggest


@with_log_options
def command(
    logs: learning.Logs,
    cell: options.CellName,
    out: Annotated[Path, Option(metavar="FILE", help="The tuning file to write.")],
    filter_name: Annotated[
        str, Option("--filter", metavar="NAME", help="A Kalman filter.")
    ] = "ekf",
    objective: Annotated[
        str,
        Option(metavar="error|covariance", help="The real SOC error, or the filter's own claim."),
    ] = "error",
    particles: Annotated[int, Option(metavar="N", help="The size of the swarm.")] = 50,
    iterations: Annotated[int, Option(metavar="N", help="Moves of the swarm.")] = 60,
    seed: learning.Seed = 0,
    capacity_ah: options.CapacityAh = None,
    series: options.Series = 1,
    parallel: options.Parallel = 1,
    temperature_c: options.TemperatureC = 25.0,
    soc0: learning.Soc0 = None,
    *,
    log_options: LogOptions,
) -> None:
    """Search for a Kalman filter's noise settings with a particle swarm.

    Example: bmsd tune drive.csv --cell panasonic-18650pf --filter ekf --out ekf.toml
    """
    from bmsd.filters.tuning_file import Tuning, write_tuning
    from bmsd.lab.command_line import as_typed
    from bmsd.lab.progress import progress_bar
    from bmsd.lab.tune.search import OBJECTIVES, search, trials, tunable_settings

    options.from_flags(
        learning.Effort, iterations=iterations, particles=particles, seed=seed, soc0=soc0
    )
    if objective not in OBJECTIVES:
        raise UserError(f"--objective: {objective!r} is unknown; {suggest(objective, OBJECTIVES)}")
    defaults = tunable_settings(filter_name)
    pack = {"capacity_ah": capacity_ah, "series": series, "parallel": parallel}
    model, parts = learning.read_logs(
        logs, out, log_options, soc0, cell=cell, temperature_c=temperature_c, **pack
    )
    runs = trials(parts, model)
    swarm = search(defaults, model, runs, OBJECTIVES[objective], particles=particles, seed=seed)
    with progress_bar("Tuning", iterations) as advance:
        for best in islice(swarm, iterations):  # noqa: B007
            advance()
    write_tuning(out, Tuning(filter=filter_name, command=as_typed(), settings=best.settings))

    print(f"{'':<20}{'default':>10}{'tuned':>10}")
    for name, value in best.settings.items():
        print(f"{name:<20}{getattr(defaults, name):>10.3g}{value:>10.3g}")
    print(f"{objective + ' score':<20}{best.start_cost:>10.3g}{best.cost:>10.3g}")
    print(f"Wrote {out}. Use it with --tuning-file, or tuning_file in [estimator].")

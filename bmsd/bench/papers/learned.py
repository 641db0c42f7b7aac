"""The experiments of Imran et al. (2020) and Ogundana et al. (2024)."""

from bmsd.bench.papers.capacity import capacity_table
from bmsd.bench.papers.closed_loop import closed_loop_table
from bmsd.bench.papers.ensemble import ensemble_tables
from bmsd.bench.papers.tuning import tuning_tables
from bmsd.bench.suite import Options, Table


def run(options: Options) -> list[Table]:
    imran = [*tuning_tables(options), capacity_table(options), closed_loop_table(options)]
    return [*imran, *ensemble_tables(options)]

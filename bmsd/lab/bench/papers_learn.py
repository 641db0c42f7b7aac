"""The experiments of Imran et al. (2020) and Ogundana et al. (2024)."""

from bmsd.lab.bench.papers_learn_capacity import capacity_table
from bmsd.lab.bench.papers_learn_ensemble import ensemble_tables
from bmsd.lab.bench.papers_learn_tuning import tuning_tables
from bmsd.lab.bench.suite import Options, Table


def run(options: Options) -> list[Table]:
    return [*tuning_tables(options), capacity_table(options), *ensemble_tables(options)]

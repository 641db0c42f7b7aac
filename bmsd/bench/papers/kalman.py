"""The experiments of the three papers whose methods are Kalman filters."""

from bmsd.bench.papers import dual, invariant, robust
from bmsd.bench.suite import Options, Table


def run(options: Options) -> list[Table]:
    experiments = (invariant, dual, robust)
    tables: list[Table] = [table for each in experiments for table in each.run(options)]
    return [table for table in tables if table.rows]

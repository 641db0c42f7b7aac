"""The experiments of the three papers whose methods are Kalman filters."""

from bmsd.lab.bench import papers_kalman_dual, papers_kalman_invariant, papers_kalman_robust
from bmsd.lab.bench.suite import Options, Table


def run(options: Options) -> list[Table]:
    experiments = (papers_kalman_invariant, papers_kalman_dual, papers_kalman_robust)
    tables: list[Table] = [table for each in experiments for table in each.run(options)]
    return [table for table in tables if table.rows]

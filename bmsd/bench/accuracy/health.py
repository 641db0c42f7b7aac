"""The health suite: the capacity over months of real ageing."""

from pathlib import Path

import numpy as np

from bmsd.bench.accuracy.ageing import Cycle, load_cycles
from bmsd.bench.suite import Options, Table
from bmsd.cell.battery import Battery
from bmsd.cell.parameters import Cell
from bmsd.lab.fit.datasets import fit_dataset
from bmsd.pipeline.estimator import Estimation, PackEstimator

QUICK_CYCLES = 40


def run(options: Options) -> list[Table]:
    return [_ageing_table(options.data_dir, options.quick)]


def follow_capacity(cell: Cell, cycles: list[Cycle]) -> list[dict[str, float]]:
    """The default filter's health figures at the end of each cycle."""
    estimator = PackEstimator(Battery(cell), Estimation.named())
    figures, previous_s = [], cycles[0].samples[0].time_s
    for cycle in cycles:
        if cycle.unseen_s:
            estimator.skip(cycle.unseen_s)
        for sample in cycle.samples:
            estimator.step(sample, sample.time_s - previous_s)
            previous_s = sample.time_s
        figures.append({name: float(each[0]) for name, each in estimator.extras().items()})
    return figures


def _ageing_table(data_dir: Path, quick: bool) -> Table:
    cycles = load_cycles(data_dir)[: QUICK_CYCLES if quick else None]
    figures = follow_capacity(fit_dataset("cs2-35", data_dir).cell, cycles)
    whole = [
        (number, cycle.capacity_ah, each)
        for number, (cycle, each) in enumerate(zip(cycles, figures, strict=True), 1)
        if cycle.capacity_ah
    ]
    rows = [
        [
            str(number),
            f"{measured_ah:.3f}",
            f"{each['capacity_ah']:.3f} ± {each['capacity_sigma_ah']:.3f}",
            f"{each['capacity_ah'] / measured_ah - 1:+.1%}",
            f"{1e3 * each['resistance_ohm']:.0f} ± {1e3 * each['resistance_sigma_ohm']:.0f}",
        ]
        for number, measured_ah, each in (
            whole[round(at)] for at in np.linspace(0, len(whole) - 1, 5)
        )
    ]
    error = np.mean([abs(each["capacity_ah"] / measured_ah - 1) for _, measured_ah, each in whole])
    rows.append([f"All {len(whole)} whole cycles", "", "", f"{error:.1%} on average", ""])
    columns = ["Cycle", "Measured (Ah)", "Estimated ± σ (Ah)", "Error", "Resistance ± σ (mΩ)"]
    return Table("health-ageing", "Capacity of the ageing cell CS2-35", columns, rows)

"""The health suite: months of real ageing, and two simulated weeks without a full charge."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.bench.accuracy import solar
from bmsd.bench.accuracy.ageing import Cycle, load_cycles
from bmsd.bench.parallel import map_jobs
from bmsd.bench.scenarios import follow
from bmsd.bench.suite import Options, Table
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.cell.parameters import Cell
from bmsd.filters.registry import DEFAULT_FILTER
from bmsd.lab.fit.datasets import fit_dataset
from bmsd.pipeline.estimator import Estimation, PackEstimator
from bmsd.sample_block import SampleBlock

BANK_FILTERS = (DEFAULT_FILTER, "ekf", "coulomb")
QUICK_CYCLES, QUICK_DAYS, DAYS = 40, 3, 14
WEATHERS = 3


class BankJob(NamedTuple):
    filter: str
    days: int
    seed: int
    by_cell: bool
    period_s: float = 60.0


class BankScore(NamedTuple):
    """Errors are in SOC points."""

    last_error: float
    mean_error: float
    coverage: float
    mean_sigma: float
    offset_a: float | None


def run(options: Options) -> list[Table]:
    return [_ageing_table(options.data_dir, options.quick), _bank_table(options)]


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


def run_bank(job: BankJob) -> BankScore:
    truth = solar.solar_days(job.days, period_s=job.period_s, seed=job.seed)
    battery = Battery(load_cell("lfp", solar.CAPACITY_AH), solar.SERIES)
    estimator = PackEstimator(battery, Estimation.named(job.filter, soc0=1.0))
    samples = truth.samples
    if not job.by_cell:
        samples = [sample._replace(cell_voltages_v=()) for sample in samples]
    soc, sigma = follow(estimator, SampleBlock.of(samples))
    error = np.abs(soc - truth.soc)
    offsets_a = estimator.extras().get("current_offset_a")
    return BankScore(
        last_error=100 * float(error[-1]),
        mean_error=100 * float(error.mean()),
        coverage=float(np.mean(error <= 2 * sigma)),
        mean_sigma=100 * float(sigma.mean()),
        offset_a=None if offsets_a is None else float(offsets_a.mean()),
    )


def _bank_table(options: Options) -> Table:
    filters = options.filters or BANK_FILTERS
    days, seeds = (QUICK_DAYS, range(1)) if options.quick else (DAYS, range(WEATHERS))
    cases = [(filters[0], True), *((name, False) for name in filters)]
    jobs = [BankJob(name, days, seed, by_cell) for name, by_cell in cases for seed in seeds]
    results = iter(map_jobs(run_bank, jobs, "Solar bank"))
    rows = []
    for name, by_cell in cases:
        scores = [next(results) for _ in seeds]
        offsets_a = [f"{each.offset_a:.2f}" for each in scores if each.offset_a is not None]
        rows.append(
            [
                f"`{name}`",
                "each cell" if by_cell else "the pack",
                ", ".join(f"{each.last_error:.1f}" for each in scores),
                f"{np.mean([each.mean_error for each in scores]):.1f}",
                f"{np.mean([each.mean_sigma for each in scores]):.1f}",
                f"{np.mean([each.coverage for each in scores]):.0%}",
                ", ".join(offsets_a) or "–",
            ]
        )
    columns = ["Filter", "Voltage of", "Error at the end", "Mean error", "Mean σ", "Within 2σ"]
    title = f"A simulated LFP bank over {days} days, in SOC points"
    return Table("health-bank", title, [*columns, "Offset learned (A)"], rows)

"""Imran et al. (2020): both capacity methods on a cell that really ages."""

from typing import NamedTuple

import numpy as np

from bmsd.bench.accuracy.ageing import Cycle, load_cycles
from bmsd.bench.parallel import map_jobs
from bmsd.bench.suite import Options, Table
from bmsd.cell.battery import Battery
from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.filters.registry import DEFAULT_FILTER
from bmsd.health.capacity import CAPACITY_METHODS
from bmsd.lab.fit.datasets import fit_dataset
from bmsd.pipeline.estimator import Estimation, PackEstimator

SOC_SOURCES = (DEFAULT_FILTER, "ekf")
METHODS = ("end-of-charge", "kalman")
PAPERS_CYCLES = 18
PAPERS_WORN_SHARE = 0.9
QUICK_CYCLES = 30
VOLTAGE_ONLY = "End-of-charge voltage alone"


class Job(NamedTuple):
    filter: str
    cell: Cell
    cycles: list[Cycle]


def capacity_table(options: Options) -> Table:
    cycles = load_cycles(options.data_dir)[: QUICK_CYCLES if options.quick else None]
    cell = fit_dataset("cs2-35", options.data_dir).cell
    too_large = cell.worn(cell.capacity_ah / PAPERS_WORN_SHARE)
    jobs = [Job(name, cell, cycles) for name in SOC_SOURCES]
    jobs += [Job(name, too_large, cycles[:PAPERS_CYCLES]) for name in SOC_SOURCES]
    results = map_jobs(follow_methods, jobs, "Capacity")
    rows = []
    for number, source in enumerate(SOC_SOURCES):
        right, wrong = results[number], results[len(SOC_SOURCES) + number]
        for method in METHODS:
            error, sigma = right[method]
            errors = _errors(error, wrong[method][0])
            rows.append(
                [f"`{method}`", f"`{source}`", *errors, f"{np.mean(error <= 2 * sigma):.0%}"]
            )
    alone = (_voltage_alone(job) for job in (jobs[0], jobs[-1]))
    rows.append([VOLTAGE_ONLY, "–", *_errors(*alone), "–"])
    columns = ["Method", "SOC from", f"First {PAPERS_CYCLES} cycles", "The same, worn to 90%"]
    columns += [f"All {len(results[0]['kalman'][0])} whole cycles", "Within 2σ"]
    title = "Imran et al.: mean error of the capacity of CS2-35"
    return Table("papers-capacity", title, columns, rows)


def follow_methods(job: Job) -> dict[str, Array]:
    """For each method, a row of errors and a row of σ, as shares of each cycle's capacity."""
    estimator = PackEstimator(Battery(job.cell), Estimation.named(job.filter))
    methods = {name: CAPACITY_METHODS[name](job.cell) for name in METHODS}
    figures: dict[str, list[Array]] = {name: [] for name in methods}
    previous_s = job.cycles[0].samples[0].time_s
    for cycle in job.cycles:
        if cycle.unseen_s:
            estimator.skip(cycle.unseen_s)
            for method in methods.values():
                method.interrupt()
        for sample in cycle.samples:
            soc = estimator.step(sample, sample.time_s - previous_s).estimate.soc
            previous_s = sample.time_s
            for method in methods.values():
                method.step(estimator.drive, sample.voltage_v, soc)
        if cycle.capacity_ah:
            for name, method in methods.items():
                error_ah = abs(method.capacity_ah - cycle.capacity_ah)
                share = np.array([error_ah, method.capacity_sigma_ah]) / cycle.capacity_ah
                figures[name].append(share)
    return {name: np.transpose(rows) for name, rows in figures.items()}


def _voltage_alone(job: Job) -> Array:
    """The errors of equation 9 without its compensator."""
    ah_per_v = job.cell.capacity_ah / job.cell.max_v
    ratios = [
        ah_per_v * max(sample.voltage_v for sample in cycle.samples) / cycle.capacity_ah
        for cycle in job.cycles
        if cycle.capacity_ah
    ]
    return np.asarray(np.abs(np.array(ratios) - 1))


def _errors(right_start: Array, wrong_start: Array) -> list[str]:
    parts = (right_start[:PAPERS_CYCLES], wrong_start, right_start)
    return [f"{part.mean():.1%}" for part in parts]

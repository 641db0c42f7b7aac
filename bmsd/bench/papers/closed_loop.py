"""Imran et al. (2020), Figure 14: twelve cycles, with the capacity fed back into the filter."""

from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.bench.accuracy.ageing import Cycle, load_cycles
from bmsd.bench.papers.plant import FIVE_STAGES_C, Plant
from bmsd.bench.parallel import map_jobs
from bmsd.bench.scenarios import ROOM_TEMPERATURE_C, Recording
from bmsd.bench.suite import Options, Table
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.health.capacity import CLOSED_LOOP
from bmsd.lab.fit.datasets import fit_dataset
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline

CYCLES = 12
FIRST_SOC, LOWEST_SOC = 0.9, 0.3
FADE_PER_CYCLE = 0.001
STEP_S = 5.0
METHODS = ("end-of-charge", CLOSED_LOOP)


class Run(NamedTuple):
    cell: Cell
    """As new."""
    recording: Recording
    cycle: Array
    """The number of each sample's cycle."""


def closed_loop_table(options: Options) -> Table:
    runs = {"Simulated at 90%": simulated(0.9)}
    if not options.quick:
        runs = {"Simulated at 100%": simulated(1.0), **runs, **_recorded(options.data_dir)}
    errors = iter(map_jobs(_errors, list(product(runs.values(), METHODS)), "Closed loop"))
    rows = []
    for label, run in runs.items():
        counter, opened, closed = _counter_errors(run), next(errors), next(errors)
        means = (each.mean() for each in (counter, opened, closed))
        worst = (each[run.cycle == CYCLES - 1].max() for each in (opened, closed))
        rows.append([label, *(f"{100 * each:.2f}" for each in (*means, closed.max(), *worst))])
    columns = ["Cell", "Counter", "Open", "Closed", "Closed, worst"]
    columns += [f"{loop}, worst of cycle {CYCLES}" for loop in ("Open", "Closed")]
    title = f"Imran et al.: SOC error of `ekf` over {CYCLES} cycles, in points (the paper: 0.7)"
    return Table("papers-closed-loop", title, columns, rows)


def simulated(share: float) -> Run:
    """The paper's load and five-stage charge, on a cell that starts with this share and fades."""
    cell = load_cell("a123-18650")
    plant, ends = Plant(cell, FIRST_SOC, ROOM_TEMPERATURE_C, STEP_S), []
    for number in range(CYCLES):
        plant.wear_to(share - FADE_PER_CYCLE * number)
        plant.discharge_at_random(LOWEST_SOC)
        plant.charge(FIVE_STAGES_C)
        ends.append(len(plant.rows))
    return Run(cell, plant.recording(), np.repeat(np.arange(CYCLES), np.diff(ends, prepend=0)))


def _recorded(data_dir: Path) -> dict[str, Run]:
    """The first and the last twelve whole cycles in a row. The model saw none of them."""
    cell, cycles = fit_dataset("cs2-35", data_dir).cell, load_cycles(data_dir)
    spans = [cycles[first : first + CYCLES] for first in range(len(cycles) - CYCLES + 1)]
    whole = [
        span
        for span in spans
        if all(each.capacity_ah for each in span) and not any(each.unseen_s for each in span[1:])
    ]
    runs = {}
    for span in whole[0], whole[-1]:
        share = (span[0].capacity_ah or 0.0) / cell.capacity_ah
        runs[f"CS2-35 at {share:.0%}"] = _referenced(cell, span)
    return runs


def _referenced(cell: Cell, cycles: list[Cycle]) -> Run:
    """The reference counts from each cycle's full charge, over the capacity that it then gives."""
    rows = [
        (each.time_s, each.current_a, each.voltage_v, number, cycle.capacity_ah)
        for number, cycle in enumerate(cycles)
        for each in cycle.samples
    ]
    time_s, current_a, voltage_v, cycle, capacity_ah = np.array(rows).T
    counted_ah = np.cumsum(current_a * np.diff(time_s, prepend=time_s[0])) / 3600
    full_ah = np.array([counted_ah[cycle == number].max() for number in range(CYCLES)])
    soc = 1 + (counted_ah - full_ah[cycle.astype(int)]) / capacity_ah
    room_c = np.full(len(soc), ROOM_TEMPERATURE_C)
    recording = Recording("CS2-35", cell.capacity_ah, time_s, current_a, voltage_v, room_c, soc)
    return Run(cell, recording, cycle)


def _errors(job: tuple[Run, str]) -> Array:
    """Through the daemon's own step, from the true SOC."""
    (cell, recording, _), method = job
    pipeline = Pipeline(Battery(cell), replace(Estimation.named("ekf"), capacity_method=method))
    pipeline.set_soc(float(recording.soc[0].clip(0, 1)))
    socs: list[float] = []
    for sample in recording.samples():
        belief = pipeline.step(sample).belief
        socs.append(belief.estimate.soc if belief else socs[-1])
    return np.asarray(np.abs(socs - recording.soc))


def _counter_errors(run: Run) -> Array:
    """Counts over the new cell's capacity, and is set right at the start and at each top."""
    recording, rows = run.recording, np.arange(len(run.cycle))
    dt_s = np.diff(recording.time_s, prepend=recording.time_s[0])
    drift = np.cumsum(recording.current_a * dt_s) / (3600 * run.cell.capacity_ah) - recording.soc
    tops = [np.where(run.cycle == number, recording.soc, -1).argmax() for number in range(CYCLES)]
    return np.asarray(np.abs(drift - drift[np.maximum.accumulate(rows * np.isin(rows, tops))]))

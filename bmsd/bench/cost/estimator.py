"""What the default filter costs through the Python API, on a simulated 16-cell bank."""

import json
import time

import numpy as np

from bmsd.api import Estimator, estimate_soc
from bmsd.bench.cost.speed_peers import bare_ekf_step_s
from bmsd.bench.suite import Options, Table
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.sample import Sample
from bmsd_drivers.simulator.plant import Plant, PlantSettings

PRESET, CAPACITY_AH, SERIES = "lfp", 280.0, 16
_DAY_S = 86_400
# A night's loads, and then the sun until the bank is back where it began.
_LOAD = ((0, 8.0), (21_600, 45.0), (25_200, 8.0), (36_000, -23.4), (54_000, 0.0))


def run(options: Options) -> list[Table]:
    seconds = _samples(1, _DAY_S // 24 if options.quick else _DAY_S)
    minutes = _samples(60, _DAY_S if options.quick else 14 * _DAY_S)
    estimator = Estimator(PRESET, capacity_ah=CAPACITY_AH, series=SERIES)
    steps_s = [_step_s(estimator, sample) for sample in minutes]
    rows = [
        ["`estimate_soc`, a row at 1 Hz", f"{_in_ekf_steps(seconds):.2f} of filterpy's steps"],
        ["The same, a row a minute", f"{_in_ekf_steps(minutes):.2f} of filterpy's steps"],
        [f"Median step with {SERIES} cell voltages", f"{1e3 * np.median(steps_s):.2f} ms"],
        ["Longest such step after the first", f"{1e3 * max(steps_s[1:]):.1f} ms"],
        ["Saved state at the end", f"{len(json.dumps(estimator.save())) / 1e3:.0f} kB"],
    ]
    return [Table("estimator-cost", "The default filter", ["Figure", "Measured"], rows)]


def _samples(period_s: int, duration_s: int) -> list[Sample]:
    keys = {"period_s": period_s, "load": _LOAD, "repeat_s": _DAY_S, "soc": 0.9}
    settings = PlantSettings.model_validate(keys | {"sensors": {"cells": True}})
    plant = Plant(Battery(load_cell(PRESET, CAPACITY_AH), SERIES), settings)
    return [plant.step() for _ in range(duration_s // period_s)]


def _in_ekf_steps(samples: list[Sample]) -> float:
    time_s, current_a, voltage_v, heat_c = np.array([each[:4] for each in samples], float).T
    before_s, began_s = bare_ekf_step_s(), time.process_time()
    estimate_soc(
        time_s, current_a, voltage_v, heat_c, cell=PRESET, capacity_ah=CAPACITY_AH, series=SERIES
    )
    row_s = (time.process_time() - began_s) / len(samples)
    return row_s / ((before_s + bare_ekf_step_s()) / 2)


def _step_s(estimator: Estimator, sample: Sample) -> float:
    began_s = time.process_time()
    estimator.step(*sample[:4], sample.cell_voltages_v)
    return time.process_time() - began_s

"""The smoother beside the live estimate, as `bmsd replay --smooth` runs it."""

from typing import NamedTuple

import numpy as np

from bmsd.bench.field import scenarios
from bmsd.bench.field.batteries import ServiceLog, simulated
from bmsd.bench.field.population import Bank
from bmsd.bench.field.scoring import Run, Score, score
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.replay.hindsight.rows import smoothed_rows
from bmsd.replay.rows import RowMaker
from bmsd.sample_block import BLOCK_SAMPLES, SampleBlock


class Compared(NamedTuple):
    smoothed: Score
    live: Score


def compare(log: ServiceLog, filter_name: str) -> Compared:
    battery = Battery(load_cell(log.preset, log.nameplate_ah), log.series)
    pipeline = Pipeline(battery, Estimation.named(filter_name))
    whole = SampleBlock.of_arrays(log.time_s, log.current_a, log.voltage_v, log.temperature_c)
    blocks = (whole[first : first + BLOCK_SAMPLES] for first in range(0, len(whole), BLOCK_SAMPLES))
    soc, sigma = np.full((2, len(whole)), np.nan)
    for rows in smoothed_rows(RowMaker(pipeline, None), pipeline, blocks):
        accepted = log.time_s.searchsorted(rows.time_s)
        soc[accepted], sigma[accepted] = rows.soc, rows.soc_sigma
    return Compared(score(Run(log, soc, sigma)), scenarios.whole(log, filter_name))


def compare_on_bank(bank: Bank, filter_name: str) -> Compared:
    return compare(simulated(*bank).scored_from(scenarios.DAY_S), filter_name)

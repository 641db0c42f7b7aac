"""Many samples through a pipeline: as arrays where nothing is odd, and singly elsewhere."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.interface import Array
from bmsd.charging.supervisor import Supervisor
from bmsd.estimate import Estimate
from bmsd.pipeline.step import Pipeline
from bmsd.sample_block import SampleBlock

_SHORTEST_STRETCH = 4


class Stepped(NamedTuple):
    """A value for each sample; NaN where it was rejected."""

    watched_s: Array
    """The step, or 0 where it was a gap."""
    temperature_c: Array
    """The measured one, or else the one that the model assumed."""
    soc: Array
    soc_sigma: Array
    predicted_voltage_v: Array
    faults: set[str]
    """All that stood at any of the samples."""


def run_block(pipeline: Pipeline, block: SampleBlock) -> Stepped:
    """What `pipeline.step` gives for each sample, and it leaves the pipeline as that would."""
    table = np.full((len(Stepped._fields) - 1, len(block)), np.nan)
    faults: set[str] = set()

    def step_singly(first: int, end: int) -> None:
        for row, raw in enumerate(block[first:end].samples(), first):
            sample, belief, control = pipeline.step(raw)
            faults.update(control.faults)
            if belief:
                soc, sigma, _, predicted_v = belief.estimate[:4]
                measured_c = sample.temperature_c
                heat_c = (
                    pipeline.estimator.drive.temperature_c if measured_c is None else measured_c
                )
                table[:, row] = pipeline.watched_s, heat_c, soc, sigma, predicted_v

    done = 0
    for first, end in _stretches(pipeline, block):
        step_singly(done, first)
        done = first
        # The row before must have been counted, or these are not steps from it.
        if np.all(table[0, first - 2 : first] > 0) and (
            columns := pipeline.run_steady(block[first:end])
        ):
            table[:, first:end], done = columns, end
            faults |= _supervise(pipeline.supervisor, block[first:end], table[2:, first:end])
    step_singly(done, len(block))
    watched_s, temperature_c, soc, sigma, predicted_v = table
    return Stepped(watched_s, temperature_c, soc, sigma, predicted_v, faults)


def _stretches(pipeline: Pipeline, block: SampleBlock) -> Iterator[tuple[int, int]]:
    """Runs of ordinary rows. Their ends go singly: the first two lead in, the last is kept."""
    if pipeline.takes_blocks and len(block) > _SHORTEST_STRETCH:
        ordinary = pipeline.screen.ordinary(block)
        edges = np.flatnonzero(np.diff(ordinary, prepend=False, append=False)).reshape(-1, 2)
        for first, end in edges.tolist():
            if end - first >= _SHORTEST_STRETCH + 3:
                yield first + 2, end - 1


def _supervise(supervisor: Supervisor, block: SampleBlock, estimated: Array) -> set[str]:
    """Protection needs only the rows near a limit, and those until it has come to rest again."""
    near = _near_limits(supervisor, block)
    # It measures its time from the row before.
    near[:-1] |= near[1:]
    near[-1] = True
    faults: set[str] = set()
    needed, row = np.flatnonzero(near), 0
    while row < len(block):
        if supervisor.is_at_rest:
            row = int(needed[needed.searchsorted(row)])
        end = min(row + 32, len(block))
        columns = zip(block[row:end].samples(), *estimated[:, row:end].tolist(), strict=True)
        for sample, soc, sigma, predicted_v in columns:
            control = supervisor.step(sample, Estimate(soc, sigma, False, predicted_v, soc, sigma))
            faults.update(control.faults)
        row = end
    return faults


def _near_limits(supervisor: Supervisor, block: SampleBlock) -> NDArray[np.bool_]:
    temperatures_c = np.column_stack([block.temperature_c, block.temperatures_c])
    values = {
        "current_a": block.current_a,
        "voltage_v": block.voltage_v,
        "lowest_cell_v": np.fmin.reduce(block.cell_voltages_v, axis=1, initial=np.inf),
        "highest_cell_v": np.fmax.reduce(block.cell_voltages_v, axis=1, initial=-np.inf),
        "hottest_c": np.fmax.reduce(temperatures_c, axis=1),
    }
    near = np.zeros(len(block), dtype=bool)
    for rule in supervisor.rules:
        if rule.quantity in values:
            sign = -1.0 if rule.falling else 1.0
            near |= sign * values[rule.quantity] > np.fmin(sign * rule.warn, sign * rule.trip)
    return near

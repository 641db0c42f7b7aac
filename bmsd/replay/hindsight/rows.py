"""A replay's rows with the smoothed SOC. They wait in a file, so that memory stays flat."""

import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from bmsd.pipeline.blocks import run_block
from bmsd.pipeline.step import Pipeline
from bmsd.replay.hindsight.ledger import Ledger, net_count
from bmsd.replay.hindsight.smoother import smooth
from bmsd.replay.rows import RowMaker, Rows
from bmsd.sample_block import SampleBlock


def smoothed_rows(
    maker: RowMaker, pipeline: Pipeline, blocks: Iterable[SampleBlock], folder: Path | None = None
) -> Iterator[Rows]:
    """No rows for each block that is read, and then all. `folder` needs 64 bytes a row."""
    ledger, parts = Ledger(pipeline.battery), 0
    with tempfile.TemporaryFile(dir=folder) as spool:
        for block in blocks:
            stepped = run_block(pipeline, block)
            maker.totals.faults |= stepped.faults
            if len(entries := ledger.add(block, stepped)):
                readings = stepped.watched_s, block.time_s, block.current_a, block.voltage_v
                kept = np.array([*readings, stepped.temperature_c, stepped.predicted_voltage_v])
                accepted = kept[:, ~np.isnan(stepped.watched_s)]
                np.save(spool, np.vstack([accepted, entries["elapsed_s"], net_count(entries)]))
                parts += 1
            yield maker.take()
        if not parts:
            return
        hindsight = smooth(ledger.knots(), pipeline)
        spool.seek(0)
        for _ in range(parts):
            *columns, predicted_v, elapsed_s, net = np.load(spool)
            yield maker.counted(*columns, *hindsight.at(elapsed_s, net), predicted_v)

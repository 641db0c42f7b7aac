"""The ageing recordings of CALCE's cell CS2-35: some 400 full cycles in 13 workbooks."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.bench.definitions import find_logs
from bmsd.logs.log import Log
from bmsd.logs.reader import read_log
from bmsd.sample import Sample

EMPTY_V, FULL_V, TAIL_A = 2.75, 4.19, 0.1
ROOM_TEMPERATURE_C = 25.0


class Cycle(NamedTuple):
    """One charge and the discharge after it."""

    unseen_s: float
    """How long before its first sample the recording had stopped."""
    samples: list[Sample]
    capacity_ah: float | None
    """What the cycler counted out of the cell; None unless that went from full to empty."""


def load_cycles(data_dir: Path) -> list[Cycle]:
    logs = [read_log(path) for path in find_logs(data_dir, ["calce-cs2-35/*.xlsx"])]
    starts = [log.start or datetime.min for log in logs]
    cycles: list[Cycle] = []
    for start, log in sorted(zip(starts, logs, strict=True), key=lambda pair: pair[0]):
        start_s = (start - min(starts)).total_seconds()
        unseen_s = start_s - cycles[-1].samples[-1].time_s if cycles else 0.0
        cycles += _split(log, start_s, unseen_s)
    return cycles


def _split(log: Log, start_s: float, unseen_s: float) -> Iterator[Cycle]:
    if log.cycle is None or log.counter_ah is None:
        raise ValueError(f"{log.name} has no cycle index or no charge counter")
    time_s = log.time_s - log.time_s[0] + start_s
    for rows in np.split(np.arange(len(time_s)), np.flatnonzero(np.diff(log.cycle)) + 1):
        current_a, voltage_v = log.current_a[rows], log.voltage_v[rows]
        was_full = np.any((voltage_v > FULL_V) & (current_a > 0) & (current_a < TAIL_A))
        whole = was_full and voltage_v.min() < EMPTY_V
        out_ah = float(log.counter_ah[rows].max() - log.counter_ah[rows[voltage_v.argmin()]])
        readings = zip(time_s[rows].tolist(), current_a.tolist(), voltage_v.tolist(), strict=True)
        samples = [Sample(*reading, ROOM_TEMPERATURE_C) for reading in readings]
        yield Cycle(unseen_s, samples, out_ah if whole else None)
        unseen_s = 0.0

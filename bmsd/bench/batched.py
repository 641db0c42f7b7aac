"""A filter put straight through a recording, with several runs on its batch axis."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bmsd.bench.scenarios import Recording, Track
from bmsd.cell.interface import Array, Drive
from bmsd.cell.parameters import Cell
from bmsd.filters.interface import Filter
from bmsd.filters.kalman.settings import KalmanSettings
from bmsd.filters.registry import find_filter


def drives(recording: Recording) -> list[Drive]:
    """One for each sample; the first has no length."""
    dt_s = np.diff(recording.time_s, prepend=recording.time_s[0])
    columns = (dt_s, recording.current_a, recording.temperature_c)
    return list(map(Drive, *(column.tolist() for column in columns)))


def follow_batch(estimator: Filter, recording: Recording) -> list[Track]:
    """A track for each member of a filter that stands at the recording's first sample."""
    batch = len(estimator.state)
    voltages_v = np.repeat(recording.voltage_v[:, None], batch, 1)
    soc: Array = np.empty_like(voltages_v)
    variance: Array = np.empty_like(voltages_v)
    for row, drive in enumerate(drives(recording)):
        if row:
            estimator.step(drive, voltages_v[row])
        soc[row], variance[row] = estimator.state[:, 0], estimator.covariance[:, 0, 0]
    scored = slice(recording.first_scored, None)
    time_s, reference = recording.time_s[scored], recording.soc[scored]
    return [
        Track(time_s, soc[scored, member], np.sqrt(variance[scored, member]), reference)
        for member in range(batch)
    ]


def run_guesses(
    settings: KalmanSettings, cell: Cell, recording: Recording, guesses: Sequence[float]
) -> list[Track]:
    estimator = settings.create(cell, len(guesses))
    first = drives(recording.part(slice(1)))[0]
    estimator.start(first, np.full(len(guesses), recording.voltage_v[0]), np.array(guesses))
    return follow_batch(estimator, recording)


def kalman_settings(name: str, **keys: Any) -> KalmanSettings:
    settings = find_filter(name)(**keys)
    if not isinstance(settings, KalmanSettings):
        raise TypeError(f"{name} is not one of the Kalman filters")
    return settings

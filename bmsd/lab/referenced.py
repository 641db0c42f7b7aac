"""Logs with the SOC that they imply, which is what tuning and training aim at."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.cell.interface import Array, Drive
from bmsd.errors import UserError
from bmsd.filters.interface import Filter
from bmsd.lab.fit.tracks.anchor import anchor
from bmsd.lab.fit.tracks.limits import Limits
from bmsd.lab.fit.tracks.track import make_track
from bmsd.logs.options import LogOptions
from bmsd.logs.reader import read_log


class Referenced(NamedTuple):
    """One cell's samples, without a gap."""

    dt_s: Array
    current_a: Array
    voltage_v: Array
    temperature_c: Array
    soc: Array
    """The reference, which no estimator sees."""

    def part(self, rows: slice) -> "Referenced":
        return Referenced(*(column[rows] for column in self))

    def with_offset(self, offset_a: float) -> "Referenced":
        """As a current sensor with this offset would have logged it."""
        return self._replace(current_a=self.current_a + offset_a)

    def resampled(self, step_s: float) -> "Referenced":
        """Means over even steps, as the network's filter forms them."""
        time_s = np.cumsum(self.dt_s) - self.dt_s[0]
        edges_s = np.arange(0, time_s[-1], step_s)

        def means(values: Array) -> Array:
            integral = np.interp(edges_s, time_s, np.cumsum(values * self.dt_s))
            return np.asarray(np.diff(integral) / step_s)

        soc = np.interp(edges_s[1:], time_s, self.soc)
        sensed = means(self.current_a), means(self.voltage_v), means(self.temperature_c)
        return Referenced(np.full(len(soc), step_s), *sensed, soc)


def read_referenced(
    path: Path,
    battery: Battery,
    options: LogOptions | None = None,
    *,
    temperature_c: float | None = None,
    soc0: float | None = None,
) -> tuple[list[Referenced], list[str]]:
    """The parts of a log whose SOC is known, found as `bmsd fit` finds them, and notes."""
    cell, log = battery.cell, read_log(path, options or LogOptions(), battery)
    middle_v = float(np.median(log.voltage_v))
    if not battery.min_v <= middle_v <= 1.02 * battery.max_v:
        raise UserError(
            f"{path}: its usual {middle_v:.2f} V is outside the battery's {battery.min_v:g} to "
            f"{battery.max_v:g} V; check --cell and --series"
        )
    track = make_track(log, cell.capacity_ah, battery.series, battery.parallel, temperature_c)
    limits = Limits(cell.chemistry, cell.min_v, cell.max_v)
    tracks, notes = anchor(track, cell.capacity_ah, limits, soc0)
    parts = []
    for each in tracks:
        whole = Referenced(each.dt_s, each.current_a, each.voltage_v, each.temperature_c, each.soc)
        edges = np.flatnonzero(np.diff(each.used, prepend=False, append=False)).reshape(-1, 2)
        parts += [whole.part(slice(start, end)) for start, end in edges]
    return parts, [f"{path.name}: {note}" for note in (*log.notes, *notes)]


def run_filter(estimator: Filter, log: Referenced, guess: float) -> Iterator[None]:
    """Starts the filter, and pauses after each sample. The whole batch sees the same voltage."""
    drives = map(Drive, log.dt_s.tolist(), log.current_a.tolist(), log.temperature_c.tolist())
    voltages_v = np.broadcast_to(log.voltage_v[:, None], (len(log.soc), len(estimator.state)))
    estimator.start(next(drives)._replace(dt_s=0.0), voltages_v[0], guess)
    yield
    for drive, voltage_v in zip(drives, voltages_v[1:], strict=True):
        estimator.step(drive, voltage_v)
        yield

"""Logs with the SOC that they imply, which is what tuning and training aim at."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.filters.interface import Filter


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
            return np.diff(np.interp(edges_s, time_s, np.cumsum(values * self.dt_s))) / step_s

        soc = np.interp(edges_s[1:], time_s, self.soc)
        sensed = means(self.current_a), means(self.voltage_v), means(self.temperature_c)
        return Referenced(np.full(len(soc), step_s), *sensed, soc)


def run_filter(estimator: Filter, log: Referenced, guess: float) -> Iterator[None]:
    """Starts the filter, and pauses after each sample. The whole batch sees the same voltage."""
    drives = map(Drive, log.dt_s.tolist(), log.current_a.tolist(), log.temperature_c.tolist())
    voltages_v = np.broadcast_to(log.voltage_v[:, None], (len(log.soc), len(estimator.state)))
    estimator.start(next(drives)._replace(dt_s=0.0), voltages_v[0], guess)
    yield
    for drive, voltage_v in zip(drives, voltages_v[1:], strict=True):
        estimator.step(drive, voltage_v)
        yield

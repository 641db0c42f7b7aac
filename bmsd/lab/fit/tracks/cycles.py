"""The current sensor's errors, from the count between full charges, which should come to 0."""

from typing import NamedTuple, Self

import numpy as np

from bmsd.cell.interface import Array
from bmsd.lab.fit.tracks.gaps import Gaps
from bmsd.lab.fit.tracks.track import Mask, Track

_SIGMAS = GAIN_SIGMA, OFFSET_SIGMA_C = 0.03, 0.002
"""Of a cheap sensor: its gain in either direction against the mean of both, and its offset."""
FULL_SIGMA = 0.01
"""How far two full charges differ in SOC."""
MOST_GAP_SIGMA = 0.03
LEAST_MISCOUNT = 0.03
"""Less than this over a whole log is not worth laying on the sensor."""
LEAST_CYCLES_WITH_GAPS = 3
CLOSES_WITHIN_SOC = 0.05


class Cycles(NamedTuple):
    """One value for each stretch from a full charge to the next."""

    net_soc: Array
    travel_soc: Array
    active_h: Array
    gap_variance: Array
    large_gaps: Array
    loaded_gaps: Array

    @classmethod
    def of(cls, track: Track, fulls: list[int], gaps: Gaps) -> Self:
        totals = track.soc, track.travel_soc, track.active_s / 3600, *map(np.cumsum, gaps)
        return cls(*(np.diff(total[fulls]) for total in totals))

    def closes(self) -> Mask:
        """Whether the count shows that the gaps hid little. Two loaded ones may cancel."""
        return (np.abs(self.net_soc) < CLOSES_WITHIN_SOC) & (self.loaded_gaps <= 1)


class Sensor(NamedTuple):
    """Reads `gain` too much while charging, and as much too little while discharging.

    Full charges show only the difference between the directions. A common gain passes for capacity.
    """

    gain: float
    offset_c: float

    def miscount(self, track: Track) -> Array:
        return self.gain * track.travel_soc + self.offset_c * track.active_s / 3600

    def describe(self, capacity_ah: float) -> str:
        excess = (1 + self.gain) / (1 - self.gain) - 1
        return (
            f"the count does not close between full charges; corrected for a current sensor that "
            f"counts {abs(excess):.1%} {'more' if excess > 0 else 'less'} in than out, with an "
            f"offset of {self.offset_c * capacity_ah:.2g} A a cell"
        )


class SensorFit(NamedTuple):
    best: Sensor
    error: Sensor
    """One σ along the trade of gain for offset that the cycles leave most open."""


def fit_sensor(cycles: Cycles) -> SensorFit | None:
    """None where the count closes, or nothing can show that it fails to."""
    design = np.column_stack([cycles.travel_soc, cycles.active_h]) * _SIGMAS
    variance = FULL_SIGMA**2 + np.minimum(cycles.gap_variance, MOST_GAP_SIGMA**2)
    # A quiet gap may explain any one miscount, but hardly the same miscount again and again.
    plausible = cycles.net_soc**2 < 2**2 * (variance + np.vecdot(design, design))
    repeated = plausible & (cycles.large_gaps > 0) & (cycles.loaded_gaps == 0)
    used = (cycles.large_gaps == 0) | (repeated & (repeated.sum() >= LEAST_CYCLES_WITH_GAPS))
    weighted = design.T * used / variance
    information = weighted @ design + np.eye(2)
    in_sigmas = np.linalg.solve(information, weighted @ cycles.net_soc)
    if np.abs(design[used] @ in_sigmas).sum() < LEAST_MISCOUNT:
        return None
    precisions, axes = np.linalg.eigh(information)
    best, error = np.array([in_sigmas, axes[:, 0] / precisions[0] ** 0.5]) * _SIGMAS
    return SensorFit(Sensor(*best.tolist()), Sensor(*error.tolist()))

"""Finds the range of small currents that a sensor reports as exactly 0 A."""

import numpy as np

from bmsd.sample_block import Floats

_KEPT_VALUES, _LEAST_VALUES_AT_EDGE = 32, 4
_LEAST_SHARE_AT_ZERO = 0.01
_NARROWEST_C, _WIDEST_C = 0.0003, 0.03


class SmallCurrents:
    def __init__(self) -> None:
        self._smallest_a: Floats = np.zeros(0)

    def add(self, current_a: Floats) -> None:
        sizes_a = np.abs(current_a[current_a != 0]).round(6)
        self._smallest_a = np.union1d(self._smallest_a, sizes_a)[:_KEPT_VALUES]

    def dead_band_a(self, share_at_zero: float, capacity_ah: float) -> float | None:
        """Readings crowd above its edge and none lies below, unlike with a coarse resolution."""
        if share_at_zero < _LEAST_SHARE_AT_ZERO or not len(self._smallest_a):
            return None
        edge_a = self._smallest_a.item(0)
        is_crowded = np.sum(self._smallest_a < 2.01 * edge_a) >= _LEAST_VALUES_AT_EDGE
        return edge_a if is_crowded and _NARROWEST_C < edge_a / capacity_ah < _WIDEST_C else None

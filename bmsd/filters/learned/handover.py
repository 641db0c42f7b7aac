"""When a network may take over from the Kalman filter that found its start."""

from collections.abc import Mapping

import numpy as np

from bmsd.cell.interface import Array

FLAT_BOUND_PER_S = 1e-4
"""The filter has converged once its 3σ bound changes more slowly than this."""
SLOPE_WINDOW_S = 10.0
"""Over one sample the slope can be flat by chance."""


class Handover:
    """Watches the σ of each cell's SOC, from this value on."""

    def __init__(self, sigma: Array) -> None:
        self.done: Array = np.zeros_like(sigma)
        """1 for each cell whose filter has converged, else 0."""
        self.sigma = sigma
        """At the last look."""
        self._since_s = 0.0

    def watch(self, dt_s: float, sigma: Array) -> None:
        self._since_s += dt_s
        if self._since_s >= SLOPE_WINDOW_S:
            slope = 3 * np.abs(sigma - self.sigma) / self._since_s
            self.done = np.maximum(self.done, slope < FLAT_BOUND_PER_S)
            self.sigma, self._since_s = sigma, 0.0

    def carried(self) -> dict[str, Array]:
        return {
            "handover_done": self.done,
            "handover_sigma": self.sigma,
            "handover_since_s": np.array(self._since_s),
        }

    def resume(self, arrays: Mapping[str, Array]) -> None:
        """From arrays shaped like those of `carried`. Raises ValueError if they are unfit."""
        if not np.isin(arrays["handover_done"], (0, 1)).all():
            raise ValueError("the saved convergence is neither 0 nor 1")
        self.done, self.sigma = arrays["handover_done"], arrays["handover_sigma"]
        self._since_s = float(arrays["handover_since_s"])

"""The augmented state, and how it moves.

    d(SOC)/dt = (current − current_offset) · (1 + soc_gain) / capacity

The model's own states come first. Those added here are all 0 for a perfect cell and sensor. The
last five are the model's errors, each in units of its σ.
"""

import math

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.model import EscModel
from bmsd.cell.noise import ERROR_NAMES, error_memory
from bmsd.filters.augmented.mixture import Mixture, diagonals
from bmsd.filters.augmented.window import Window

ADDED_NAMES = (
    "current_offset_a",
    "soc_gain",
    "ohmic_scale",
    "polarisation_scale",
    "voltage_offset_v",
    "curve_warp_soc",
    *ERROR_NAMES,
)
# Counted from the end, so that they hold for any number of RC branches.
OFFSET, GAIN, OHMIC, POLARISATION, VOLTAGE_OFFSET, WARP = range(-11, -5)
OCV_ERROR, SHIFT_ERROR, OHMIC_ERROR, POLARISATION_ERROR, LINGERING_ERROR = range(-5, 0)
SOC, HYSTERESIS = 0, OFFSET - 1
BRANCHES, MODEL, ERRORS = slice(1, HYSTERESIS), slice(OFFSET), slice(OCV_ERROR, None)

DAY_S = 86400.0
# Random walks: each σ is reached after one day, or after one capacity of charge has passed.
OFFSET_DRIFT_C_A_DAY = 1e-4
GAIN_DRIFT_A_DAY, GAIN_DRIFT_A_CAPACITY = 3e-4, 4e-3
SCALE_DRIFT_A_CAPACITY, WARP_DRIFT_A_CAPACITY = 0.02, 2e-3
COUNTING_ERROR_A_CAPACITY = 1e-3
COUNTING_ERROR_A_DAY = 1e-3
HYSTERESIS_SIGMA, PRESET_HYSTERESIS_SIGMA = 0.08, 0.3
"""Where the cell lies between the two sides, once the current has had its way."""
UNSEEN_CURRENT_C, LEAST_UNSEEN_S = 0.5, 10.0


class Motion:
    def __init__(self, model: EscModel) -> None:
        self.model = model
        self.state_names = (*model.state_names, *ADDED_NAMES)
        self._size = size = len(self.state_names)
        capacity_ah = model.cell.capacity_ah
        self._capacity_as = 3600 * capacity_ah
        self._drift_a_day, self._drift_a_capacity = np.zeros((2, size))
        self._drift_a_day[[SOC, OFFSET, GAIN]] = np.square(
            [COUNTING_ERROR_A_DAY, OFFSET_DRIFT_C_A_DAY * capacity_ah, GAIN_DRIFT_A_DAY]
        )
        self._drift_a_capacity[[SOC, GAIN, WARP]] = np.square(
            [COUNTING_ERROR_A_CAPACITY, GAIN_DRIFT_A_CAPACITY, WARP_DRIFT_A_CAPACITY]
        )
        self._drift_a_capacity[[OHMIC, POLARISATION]] = SCALE_DRIFT_A_CAPACITY**2
        hysteresis_sigma = PRESET_HYSTERESIS_SIGMA if model.cell.preset else HYSTERESIS_SIGMA
        self._settled = np.zeros(size)
        self._settled[HYSTERESIS], self._settled[ERRORS] = hysteresis_sigma**2, 1.0
        self._lowest, self._highest = np.full(size, -np.inf), np.full(size, np.inf)
        bounded = [SOC, HYSTERESIS, GAIN, OHMIC, POLARISATION, WARP]
        self._lowest[bounded] = -0.2, -1.0, -0.6, -0.95, -0.95, -0.2
        self._highest[bounded] = 1.05, 1.0, 3.0, 20.0, 20.0, 0.2

    def predict(self, mixture: Mixture, window: Window, error_boost: Array) -> None:
        """Bring each hypothesis to the end of the window. `error_boost` is (cells,)."""
        duration_s, travelled_soc = window.duration_s, window.travel_as / self._capacity_as
        kept = self._memory(duration_s, travelled_soc)
        mean = mixture.mean * kept
        mean[..., MODEL] += (window.state - window.kept * window.first_state)[:, None]
        lowest, highest = window.lowest_hysteresis, window.highest_hysteresis
        pushed = mixture.mean[..., HYSTERESIS] * window.kept[-1] + window.hysteresis_push
        mean[..., HYSTERESIS] = np.minimum(np.maximum(pushed, lowest), highest)
        kept[HYSTERESIS] = (highest - lowest) / 2

        # The window counted with one offset and one gain; each hypothesis has its own.
        own_offset_a, gain = mean[..., OFFSET] - window.offset_a, 1 + mean[..., GAIN]
        counted = (window.charge_as - own_offset_a * duration_s) / self._capacity_as
        mean[..., SOC] += counted * gain
        mean[..., SOC] -= window.charge_as / self._capacity_as * window.push_gain[:, :1]
        mean[..., BRANCHES] += (kept[BRANCHES] - 1) * own_offset_a[..., None]

        transition = np.zeros_like(mixture.covariance)
        diagonals(transition)[:] = kept
        transition[..., SOC, OFFSET] = -duration_s / self._capacity_as * gain
        transition[..., SOC, GAIN] = counted
        transition[..., BRANCHES, OFFSET] = kept[BRANCHES] - 1
        covariance = transition @ mixture.covariance @ transition.mT
        covariance = 0.5 * (covariance + covariance.mT)
        added = self._process_variance(kept, duration_s, travelled_soc)
        added[SOC] += window.unseen_as_squared / self._capacity_as**2
        variances = diagonals(covariance)
        variances += added
        variances[..., ERRORS] += (error_boost[:, None, None] - 1) * added[ERRORS]
        mixture.mean, mixture.covariance = mean, covariance

    def idle(self, mixture: Mixture, duration_s: float, soc_sigma: float) -> None:
        """Time passes unwatched, with so little current that SOC stays within `soc_sigma`."""
        kept = self._memory(duration_s, soc_sigma)
        kept[HYSTERESIS] = math.exp(-soc_sigma / self.model.cell.ocv.hysteresis_soc)
        added = self._process_variance(kept, duration_s, soc_sigma)
        added[SOC] += soc_sigma**2
        # A short load moves no charge to speak of, but leaves its mark on the fast branches.
        time_constants_s = self.model.time_constants_s
        reach_a = UNSEEN_CURRENT_C * self.model.cell.capacity_ah
        reach_a *= -np.expm1(-max(duration_s, LEAST_UNSEEN_S) / time_constants_s)
        paid_for_a = max(soc_sigma, 1e-3) * self._capacity_as / time_constants_s
        added[BRANCHES] += np.minimum(reach_a, paid_for_a) ** 2
        mixture.mean = mixture.mean * kept
        mixture.covariance = mixture.covariance * np.outer(kept, kept) + np.diag(added)

    def bound(self, mixture: Mixture) -> None:
        """Keep each state where it has a meaning."""
        mixture.mean = np.minimum(np.maximum(mixture.mean, self._lowest), self._highest)

    def _memory(self, duration_s: float, travelled_soc: float) -> Array:
        """The share of each state that outlasts a step."""
        kept = np.ones(self._size)
        kept[BRANCHES] = np.exp(-duration_s / self.model.time_constants_s)
        kept[ERRORS] = error_memory(duration_s, travelled_soc)
        return kept

    def _process_variance(self, kept: Array, duration_s: float, travelled_soc: float) -> Array:
        drift = self._drift_a_day * (duration_s / DAY_S) + self._drift_a_capacity * travelled_soc
        variance: Array = drift + self._settled * (1 - kept * kept)
        return variance

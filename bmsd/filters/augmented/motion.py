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
HYSTERESIS_SIGMA, PRESET_HYSTERESIS_SIGMA = 0.08, 0.45
"""Where the cell lies between the two sides, once the current has had its way."""
UNKNOWN_HYSTERESIS = 0.6
FAINT_C, FAINT_SWING_C = 0.003, 0.03
"""A mean or a swing of current as small as this may be the sensor's own."""
UNSEEN_CURRENT_C, LEAST_UNSEEN_S = 0.5, 10.0


class Motion:
    def __init__(self, model: EscModel) -> None:
        self.model = model
        self.state_names = (*model.state_names, *ADDED_NAMES)
        size = len(self.state_names)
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
        self._hysteresis_sigma = PRESET_HYSTERESIS_SIGMA if model.cell.preset else HYSTERESIS_SIGMA
        self._lowest, self._highest = np.full(size, -np.inf), np.full(size, np.inf)
        bounded = [SOC, HYSTERESIS, GAIN, OHMIC, POLARISATION, WARP]
        self._lowest[bounded] = -0.2, -1.0, -0.6, -0.95, -0.95, -0.2
        self._highest[bounded] = 1.05, 1.0, 3.0, 20.0, 20.0, 0.2

    def predict(self, mixture: Mixture, window: Window, error_boost: Array) -> None:
        """Bring each hypothesis to the end of the window. `error_boost` is (cells,)."""
        duration_s, capacity_as = window.duration_s, self._capacity_as
        # The window counted with one offset and one gain; each hypothesis has its own.
        own_offset_a, gain = (
            mixture.mean[..., OFFSET] - window.offset_a,
            1 + mixture.mean[..., GAIN],
        )
        shared_soc = window.charge_as / capacity_as
        counted_soc = shared_soc - own_offset_a * (duration_s / capacity_as)
        reversed_soc = max(window.travel_as / capacity_as - abs(shared_soc), 0.0)
        kept, added = self._fading(duration_s, np.abs(counted_soc) + reversed_soc)
        added[..., SOC] += window.unseen_as_squared / capacity_as**2
        unseen_a2 = window.unseen_as_squared / max(duration_s, 1.0) ** 2
        added[..., BRANCHES] += unseen_a2 * (1 - kept[..., BRANCHES]) ** 2
        added[..., ERRORS] *= error_boost[:, None, None]

        mean = mixture.mean * kept
        mean[..., MODEL] += (window.state - window.kept * window.first_state)[:, None]
        mean[..., SOC] += counted_soc * gain - shared_soc * window.push_gain[:, :1]
        mean[..., BRANCHES] += (kept[..., BRANCHES] - 1) * own_offset_a[..., None]
        hysteresis = self._hysteresis(mixture, window)
        mean[..., HYSTERESIS], kept[..., HYSTERESIS], added[..., HYSTERESIS] = hysteresis

        transition = np.zeros_like(mixture.covariance)
        diagonals(transition)[:] = kept
        transition[..., SOC, OFFSET] = -duration_s / capacity_as * gain
        transition[..., SOC, GAIN] = counted_soc
        transition[..., BRANCHES, OFFSET] = kept[..., BRANCHES] - 1
        covariance = transition @ mixture.covariance @ transition.mT
        covariance = 0.5 * (covariance + covariance.mT)
        diagonals(covariance)[:] += added
        mixture.mean, mixture.covariance = mean, covariance

    def idle(self, mixture: Mixture, duration_s: float, soc_sigma: float) -> None:
        """Time passes unwatched, with so little current that SOC stays within `soc_sigma`."""
        kept, added = self._fading(duration_s, np.array(soc_sigma))
        kept[HYSTERESIS] = math.exp(-soc_sigma / self.model.cell.ocv.hysteresis_soc)
        added[HYSTERESIS] = self._hysteresis_sigma**2 * (1 - kept[HYSTERESIS] ** 2)
        added[SOC] += soc_sigma**2
        # A short load moves no charge to speak of, but leaves its mark on the fast branches.
        time_constants_s = self.model.time_constants_s
        risen = -np.expm1(-max(duration_s, LEAST_UNSEEN_S) / time_constants_s)
        reach_a = UNSEEN_CURRENT_C * self.model.cell.capacity_ah * risen
        paid_for_a = max(soc_sigma, 1e-3) * self._capacity_as / time_constants_s
        added[BRANCHES] += np.minimum(reach_a, paid_for_a) ** 2
        mixture.mean = mixture.mean * kept
        mixture.covariance = mixture.covariance * np.outer(kept, kept) + np.diag(added)

    def bound(self, mixture: Mixture) -> None:
        """Keep each state where it has a meaning."""
        mixture.mean = np.minimum(np.maximum(mixture.mean, self._lowest), self._highest)

    def _hysteresis(self, mixture: Mixture, window: Window) -> tuple[Array, Array, Array]:
        """Its new mean, the share of its error that is kept, and the variance that is added.

        A current that may be only the sensor's offset must not push it to a side and make it
        look known: on LFP's plateau that would be a sure and wrong SOC.
        """
        before = mixture.mean[..., HYSTERESIS]
        lowest, highest = window.lowest_hysteresis, window.highest_hysteresis
        pushed = before * window.kept[-1] + window.hysteresis_push
        pushed, kept = np.minimum(np.maximum(pushed, lowest), highest), (highest - lowest) / 2

        capacity_ah, (current_a, swing_a) = self.model.cell.capacity_ah, window.mean_and_swing_a()
        flow = (current_a + window.offset_a - mixture.mean[..., OFFSET]) ** 2
        flow += max(0.0, swing_a - FAINT_SWING_C * capacity_ah) ** 2
        doubt = 4 * mixture.covariance[..., OFFSET, OFFSET] + (FAINT_C * capacity_ah) ** 2
        real = flow / (flow + doubt)
        settled = real * self._hysteresis_sigma**2 + (1 - real) * UNKNOWN_HYSTERESIS**2
        return before + real * (pushed - before), 1 - real * (1 - kept), settled * (1 - kept**2)

    def _fading(self, duration_s: float, travelled_soc: Array) -> tuple[Array, Array]:
        """The share of each state that outlasts a step, and the variance it gains: (..., n)."""
        travelled_soc = travelled_soc[..., None]
        added = self._drift_a_day * (duration_s / DAY_S) + self._drift_a_capacity * travelled_soc
        kept = np.ones_like(added)
        kept[..., BRANCHES] = np.exp(-duration_s / self.model.time_constants_s)
        kept[..., ERRORS] = memory = error_memory(duration_s, travelled_soc)
        added[..., ERRORS] = 1 - memory * memory
        return kept, added

"""What the filter has seen of the load, of the model's errors and of the current sensor."""

import math
from dataclasses import dataclass

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.noise import ACTIVITY_S, ERROR_NAMES
from bmsd.filters.augmented.mixture import Mixture
from bmsd.filters.augmented.motion import ERRORS, OFFSET

ERROR_POWER_SOC, MOST_ERROR_POWER = 0.03, 10.0
SURPRISE_S, MOST_SURPRISE = 600.0, 25.0
BUSY_C = 0.1
ZERO_C, ZERO_SAMPLES, ZERO_S = 0.002, 5, 10.0
"""The sensor reads zero once this many readings, over this time, stay within this C-rate."""
ZERO_SIGMA_C, ZERO_ODDS = 0.001, 40.0
"""How much likelier no current is than any other one, such as one that cancels an offset."""


@dataclass
class Experience:
    activity_v: Array
    """(cells,): the size of the recent load."""
    error_power: Array
    """(cells, errors): the recent mean square of each error, where that exceeds its variance."""
    surprise: Array
    """(cells,): the recent mean square of the innovations, in σ²."""
    zero_samples: int = 0
    zero_s: float = 0.0
    zero_was_weighed: bool = False

    @classmethod
    def none(cls, cells: int) -> "Experience":
        return cls(np.zeros(cells), np.ones((cells, len(ERROR_NAMES))), np.ones(cells))

    @property
    def error_boost(self) -> Array:
        """(cells,): the factor on the errors' process noise.

        A model that errs more than its file says would otherwise blame the sensor or the capacity.
        """
        boost: Array = self.error_power.max(axis=1) ** 2
        return boost

    def reward(self, c_rate: float) -> Array:
        """(cells,): how much a narrow prediction should count for a hypothesis.

        A calm cell errs far less than the filter allows for. In full, the reward would then add
        up over days to make the hypothesis on the flattest part of the curve certain.
        """
        reward: Array = np.minimum(self.surprise + min(c_rate / BUSY_C, 1.0) ** 4, 1.0)
        return reward

    def note_surprise(self, mixture: Mixture, surprise: Array, duration_s: float) -> None:
        now = np.vecdot(mixture.weight, np.minimum(surprise, MOST_SURPRISE))
        self.surprise = now + math.exp(-duration_s / SURPRISE_S) * (self.surprise - now)

    def note_errors(self, mixture: Mixture, travelled_soc: float) -> None:
        power = (mixture.weight[..., None] * mixture.mean[..., ERRORS] ** 2).sum(axis=1)
        power += math.exp(-travelled_soc / ERROR_POWER_SOC) * (self.error_power - power)
        self.error_power = np.minimum(np.maximum(power, 1.0), MOST_ERROR_POWER)

    def note_load(self, load_v2: Array, duration_s: float) -> None:
        kept = math.exp(-duration_s / ACTIVITY_S) * (self.activity_v > 0)
        self.activity_v = np.sqrt(load_v2 + kept * (self.activity_v**2 - load_v2))

    def watch_zero(self, drive: Drive, capacity_ah: float) -> None:
        if self._has_read_zero:
            return
        if abs(drive.current_a) > ZERO_C * capacity_ah:
            self.zero_samples, self.zero_s = 0, 0.0
        else:
            self.zero_samples += 1
            self.zero_s += drive.dt_s

    def weigh_zero(self, mixture: Mixture, capacity_ah: float) -> None:
        """A sensor that has settled at zero is probably a good one. That counts once."""
        if self.zero_was_weighed or not self._has_read_zero:
            return
        self.zero_was_weighed = True
        sigma_a = ZERO_SIGMA_C * capacity_ah
        variance = mixture.covariance[..., OFFSET, OFFSET] + sigma_a**2
        fit = np.exp(-0.5 * mixture.mean[..., OFFSET] ** 2 / variance) / np.sqrt(variance)
        mixture.reweigh(1 + ZERO_ODDS * sigma_a * fit)

    @property
    def _has_read_zero(self) -> bool:
        return self.zero_samples >= ZERO_SAMPLES and self.zero_s >= ZERO_S

"""Whether a log's numbers suit the size of the battery."""

import numpy as np

from bmsd.logs.log import Floats
from bmsd.pipeline.gaps import LONGEST_STEP_S

# Short enough that a small offset of the current sensor never adds up to a capacity.
_RECENT_S = 2 * 86_400
# So many of the longest steps keep the exponential within a float.
_STEPS_AT_ONCE = 8192


class OneWayCharge:
    """The most net charge that moved in any recent stretch."""

    def __init__(self) -> None:
        self.most = 0.0
        self._recent = 0.0

    def add(self, charge: Floats, dt_s: Floats) -> None:
        for first in range(0, len(charge), _STEPS_AT_ONCE):
            part = slice(first, first + _STEPS_AT_ONCE)
            weight = np.exp(np.cumsum(np.minimum(dt_s[part], LONGEST_STEP_S)) / _RECENT_S)
            recent = (self._recent + np.cumsum(charge[part] * weight)) / weight
            self._recent = float(recent[-1])
            self.most = max(self.most, float(np.abs(recent).max()))

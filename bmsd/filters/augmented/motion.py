"""How the state moves between two rows of running totals.

soc += (1 + soc_gain)·(net − gain_asymmetry·travel/2 − current_offset_a·time
                       + dead_band_share·dead band·time at zero)
"""

import math

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.model import MONTH_S
from bmsd.cell.noise import error_memory
from bmsd.cell.parameters import Cell
from bmsd.filters.augmented.intake import features
from bmsd.filters.augmented.mixture import Mixture, diagonals
from bmsd.filters.augmented.states import (
    ASYMMETRY,
    DEAD_BAND,
    DEPLETION,
    ERRORS,
    GAIN,
    HYSTERESIS,
    HYSTERESIS_SCALE,
    LEARNED,
    OFFSET,
    OHMIC,
    POLARISATION,
    SHAPE,
    SIZE,
    SLOW,
    SOC,
    WARP,
)

DAY_S = 86400.0
COUNT_A_DAY, COUNT_A_CAPACITY = 1e-3, 2e-3
"""Random walks of SOC: the σ after one day, and after one capacity of charge has passed."""
FORGETTING_S, FORGETTING_CAPACITIES = 400 * DAY_S, 400.0
"""What was learned is as uncertain as at first after either: batteries age and sensors drift."""
SHAPE_MEMORY_CAPACITIES = 15.0
"""The shape returns to its prior over this much charge. Else the same cycle, seen for months,
would outweigh any prior, and bend the curve and the capacity together."""
DEAD_BAND_SWING, DEAD_BAND_SWING_S = 0.4, 7200.0
"""How far, and how slowly, a load that hides in the dead band wanders about its mean."""
HYSTERESIS_SIGMA, UNKNOWN_HYSTERESIS = 0.1, 0.5
"""Once the current has had its way, and where it has no clear direction."""

_LOWEST, _HIGHEST = np.full(SIZE, -np.inf), np.full(SIZE, np.inf)
for _state, _limits in {
    SOC: (-0.2, 1.1),
    HYSTERESIS: (-1.0, 1.0),
    GAIN: (-0.6, 3.0),
    ASYMMETRY: (-0.5, 0.5),
    DEAD_BAND: (-1.0, 1.0),
    OHMIC: (-0.9, 20.0),
    POLARISATION: (-0.9, 20.0),
    DEPLETION: (-1.0, 5.0),
    SLOW: (-1.0, 20.0),
    HYSTERESIS_SCALE: (-0.9, 5.0),
    WARP: (-0.25, 0.25),
}.items():
    _LOWEST[_state], _HIGHEST[_state] = _limits


def bound(mixture: Mixture) -> None:
    """Keep each state where it has a meaning."""
    mixture.mean = np.minimum(np.maximum(mixture.mean, _LOWEST), _HIGHEST)


class Motion:
    def __init__(self, cell: Cell, kinds: Mixture) -> None:
        """The learned states gain the covariance of `kinds` in one span of forgetting."""
        self._ocv, self._drift = cell.ocv, kinds.moments(LEARNED)[1]
        self._shape_mean = kinds.mean[:, SHAPE]
        self._shape_covariance = kinds.covariance[:, SHAPE, SHAPE]
        self._leak_per_s = cell.self_discharge_per_month / MONTH_S

    def soc_per_total(self, state: Array) -> Array:
        """What one unit of each running total adds to the SOC."""
        offset_a, gain, asymmetry, dead_band = state[OFFSET : DEAD_BAND + 1].tolist()
        gain += 1
        counted = gain, -gain * asymmetry / 2, -gain * offset_a, gain * dead_band
        return np.array([-self._leak_per_s, *counted, 0.0])

    def transition(self, mean: Array, passed: Array, doubt: float) -> tuple[Array, Array, Array]:
        """The new means, their Jacobians, and the variance that each state gains.

        `passed` is the rise of the running totals, and `doubt` the SOC that the sensor's offset
        may have added to them.
        """
        duration_s, net, travel, offset_soc_per_a, dead_band_soc, unseen = passed.tolist()
        # A mean of equal totals may round to a little less than they are.
        duration_s, travel, unseen = abs(duration_s), abs(travel), abs(unseen)
        sensor = np.zeros(SIZE)
        sensor[OFFSET : DEAD_BAND + 1] = -offset_soc_per_a, 0.0, -travel / 2, dead_band_soc
        counted, gain = net + mean @ sensor, 1 + mean[:, GAIN]

        # A current that may be only an offset must not push the hysteresis to a known side.
        path = math.hypot(net if self._ocv.hysteresis_law == "linear" else travel, doubt) + 1e-12
        side = net / path
        kept, added = np.ones(SIZE), np.zeros(SIZE)
        kept[HYSTERESIS] = held = math.exp(-path / self._ocv.hysteresis_soc)
        kept[SHAPE] = math.exp(-travel / SHAPE_MEMORY_CAPACITIES)
        kept[ERRORS] = memory = error_memory(duration_s, travel + doubt)
        added[ERRORS] = 1 - memory * memory
        unsure = HYSTERESIS_SIGMA**2 + (UNKNOWN_HYSTERESIS * doubt / path) ** 2
        added[HYSTERESIS] = unsure * (1 - held * held)
        added[SOC] = COUNT_A_DAY**2 * duration_s / DAY_S + COUNT_A_CAPACITY**2 * travel + unseen
        swing = DEAD_BAND_SWING * dead_band_soc
        added[SOC] += swing * swing * max(DEAD_BAND_SWING_S / max(duration_s, 1.0), 1.0)

        moved = mean * kept
        moved[:, SOC] += gain * counted - self._leak_per_s * duration_s
        moved[:, HYSTERESIS] += (1 - held) * side
        jacobian = np.zeros((len(mean), SIZE, SIZE))
        jacobian[:, SOC] = gain[:, None] * sensor
        jacobian[:, SOC, GAIN] = counted
        diagonals(jacobian)[:] = kept
        return moved, jacobian, added

    def predict(self, mixture: Mixture, passed: Array) -> float:
        """Returns the share of what was learned that is forgotten."""
        offset_a2 = mixture.mean[:, OFFSET] ** 2 + mixture.covariance[:, OFFSET, OFFSET]
        doubt = math.sqrt(mixture.weight @ offset_a2) * passed.item(features.OFFSET_SOC_PER_A)
        mixture.mean, jacobian, added = self.transition(mixture.mean, passed, doubt)
        # J·P·Jᵀ, where J is diagonal but for the SOC's row: a third of the work.
        kept, row = jacobian[0].diagonal(), jacobian[:, SOC]
        cross = np.matvec(mixture.covariance, row)
        covariance = mixture.covariance * (kept[:, None] * kept)
        covariance[:, SOC] = covariance[:, :, SOC] = cross * kept
        covariance[:, SOC, SOC] = np.vecdot(row, cross)
        diagonals(covariance)[:] += added
        kind, shape_kept = mixture.kind.astype(int), kept.item(SHAPE.start)
        mixture.mean[:, SHAPE] += (1 - shape_kept) * self._shape_mean[kind]
        covariance[:, SHAPE, SHAPE] += (1 - shape_kept**2) * self._shape_covariance[kind]
        forgotten = passed[features.TIME_S] / FORGETTING_S
        forgotten += passed[features.TRAVEL] / FORGETTING_CAPACITIES
        covariance[:, LEARNED, LEARNED] += min(forgotten, 1.0) * self._drift
        mixture.covariance = covariance
        return float(forgotten)

"""The augmented state: how it moves, and what voltage it implies.

    d(SOC)/dt = (current − offset) · (1 + soc_gain) / capacity
    voltage   = model + ohmic_scale·ohmic + polarisation_scale·polarisation
                + voltage_offset + Σ size·error

The model's own states come first. Those added here are all 0 for a perfect cell and sensor.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.cell.noise import (
    ACTIVITY_S,
    ERROR_NAMES,
    SLOW_BRANCH_S,
    WINDOW_S,
    Conditions,
    error_memory,
    error_sizes_v,
)
from bmsd.filters.augmented.mixture import Mixture

ADDED_NAMES = (
    "current_offset_a",
    "soc_gain",
    "ohmic_scale",
    "polarisation_scale",
    "voltage_offset_v",
    *ERROR_NAMES,
)
# Counted from the end, so that they hold for any number of RC branches.
OFFSET, GAIN, OHMIC, POLARISATION, VOLTAGE_OFFSET, FIRST_ERROR, *_ = range(-len(ADDED_NAMES), 0)
SOC, HYSTERESIS = 0, OFFSET - 1
BRANCHES, MODEL, ERRORS = slice(1, HYSTERESIS), slice(OFFSET), slice(FIRST_ERROR, None)

DAY_S = 86400.0
# Random walks: each σ is reached after one day, or after one capacity of charge has passed.
OFFSET_DRIFT_C_A_DAY = 1e-4
GAIN_DRIFT_A_DAY, GAIN_DRIFT_A_CAPACITY = 3e-4, 1.5e-3
SCALE_DRIFT_A_CAPACITY = 0.02
COUNTING_ERROR_A_CAPACITY = 1e-3
COUNTING_ERROR_A_DAY = 1e-3
HYSTERESIS_SIGMA = 0.2
"""Where the cell lies between the two sides, once the current has had its way."""
VOLTAGE_FLOOR_V = 5e-4
"""No mean of readings is trusted further than this."""
_PROBES = math.sqrt(3) * np.array([0.0, -1.0, 1.0])[:, None, None]


class Span(NamedTuple):
    """The samples since the last correction. Currents are net of the offset assumed."""

    drive: Drive
    """The whole duration, and the mean current."""
    offset_a: float
    travelled_soc: float
    unseen_soc_variance: float
    """From what the current may have done between samples that lie far apart."""
    end_state: Array
    """(cells, hypotheses, model states)."""
    mean_state: Array
    model_v: Array
    """(cells, hypotheses): the mean of the model's voltage."""
    measured_v: Array
    """(cells,): the mean of the readings."""
    measured_variance: Array


class Reading(NamedTuple):
    """The voltage equation, made linear about each hypothesis."""

    innovation_v: Array
    jacobian: Array
    noise_variance: Array
    rest_v: Array
    """The part of the model's voltage that is not overpotential."""
    activity_v: Array
    """(cells,)."""


class Equations:
    def __init__(self, model: EscModel) -> None:
        self.model = model
        self.state_names = (*model.state_names, *ADDED_NAMES)
        self._size = size = len(self.state_names)
        self._capacity_ah = capacity_ah = model.cell.capacity_ah
        self._is_slow = (model.time_constants_s >= SLOW_BRANCH_S).astype(float)
        self._drift_a_day, self._drift_a_capacity = np.zeros((2, size))
        self._drift_a_day[[SOC, OFFSET, GAIN]] = np.square(
            [COUNTING_ERROR_A_DAY, OFFSET_DRIFT_C_A_DAY * capacity_ah, GAIN_DRIFT_A_DAY]
        )
        self._drift_a_capacity[[SOC, GAIN, OHMIC, POLARISATION]] = np.square(
            [COUNTING_ERROR_A_CAPACITY, GAIN_DRIFT_A_CAPACITY, *[SCALE_DRIFT_A_CAPACITY] * 2]
        )
        self._settled = np.zeros(size)
        self._settled[HYSTERESIS], self._settled[ERRORS] = HYSTERESIS_SIGMA**2, 1.0
        self._lowest, self._highest = np.full(size, -np.inf), np.full(size, np.inf)
        bounded = [SOC, HYSTERESIS, GAIN, OHMIC, POLARISATION]
        self._lowest[bounded] = -0.2, -1.0, -0.6, -0.95, -0.95
        self._highest[bounded] = 1.05, 1.0, 3.0, 20.0, 20.0

    def _memory(self, duration_s: float, travelled_soc: float) -> Array:
        """The share of each state that outlasts a step."""
        kept = np.ones(self._size)
        kept[BRANCHES] = np.exp(-duration_s / self.model.time_constants_s)
        kept[HYSTERESIS] = math.exp(-travelled_soc / self.model.cell.ocv.hysteresis_soc)
        kept[ERRORS] = error_memory(duration_s, travelled_soc)
        return kept

    def _process_variance(self, kept: Array, duration_s: float, travelled_soc: float) -> Array:
        drift = self._drift_a_day * (duration_s / DAY_S) + self._drift_a_capacity * travelled_soc
        variance: Array = drift + self._settled * (1 - kept * kept)
        return variance

    def predict(self, mixture: Mixture, span: Span) -> None:
        """Bring the mixture to the end of the span."""
        duration_s, current_a, _ = span.drive
        kept = self._memory(duration_s, span.travelled_soc)
        soc_per_a = duration_s / (3600 * self._capacity_ah)
        mean = mixture.mean * kept
        mean[..., MODEL] = span.end_state

        transition = np.zeros_like(mixture.covariance)
        diagonals(transition)[:] = kept
        transition[..., SOC, OFFSET] = -soc_per_a * (1 + mean[..., GAIN])
        transition[..., BRANCHES, OFFSET] = kept[BRANCHES] - 1
        # The window took one offset off the current for all; each hypothesis has its own.
        own_offset_a = mean[..., OFFSET] - span.offset_a
        transition[..., SOC, GAIN] = soc_per_a * (current_a - own_offset_a)
        mean += transition[..., OFFSET] * own_offset_a[..., None]
        mean[..., OFFSET] -= own_offset_a

        covariance = transition @ mixture.covariance @ transition.swapaxes(-1, -2)
        covariance = 0.5 * (covariance + covariance.swapaxes(-1, -2))
        added = self._process_variance(kept, duration_s, span.travelled_soc)
        added[SOC] += span.unseen_soc_variance
        diagonals(covariance)[:] += added
        mixture.mean, mixture.covariance = mean, covariance

    def idle(self, mixture: Mixture, duration_s: float, soc_sigma: float) -> None:
        """Time passes unwatched, with so little current that SOC stays within `soc_sigma`."""
        kept = self._memory(duration_s, soc_sigma)
        added = self._process_variance(kept, duration_s, soc_sigma)
        added[SOC] += soc_sigma**2
        if duration_s:
            current_a = soc_sigma * 3600 * self._capacity_ah / duration_s
            added[BRANCHES] += (current_a * (1 - kept[BRANCHES])) ** 2
        mixture.mean = mixture.mean * kept
        mixture.covariance = mixture.covariance * np.outer(kept, kept) + np.diag(added)

    def read(self, mixture: Mixture, span: Span, activity_v: Array | None) -> Reading:
        """Compare the span's mean voltage with each hypothesis, after `predict`."""
        mean, duration_s = mixture.mean, span.drive.dt_s
        # The slope is that of a chord across the likely SOCs: the tangent on a plateau would
        # promise information that a point further on does not have.
        soc_sigma = np.sqrt(mixture.covariance[..., SOC, SOC])
        probes = np.repeat(span.mean_state[None], 3, axis=0)
        probes[..., SOC] += _PROBES * soc_sigma
        parts = self.model.parts(probes, span.drive)
        rests_v = parts.ocv_v + parts.hysteresis_v
        rest_v, below_v, above_v = rests_v
        slope_v = (above_v - below_v) / (2 * math.sqrt(3) * soc_sigma)
        bend_v = (above_v + below_v - 2 * rest_v) / 6

        branch_ohm = parts.jacobian[0, ..., 1:-1]
        overpotential_v = span.model_v - rest_v
        polarisation_v = (branch_ohm * span.mean_state[..., 1:-1]) @ self._is_slow
        ohmic_v = overpotential_v - polarisation_v
        recent = np.vecdot(mixture.weight, ohmic_v * ohmic_v + polarisation_v * polarisation_v)
        if activity_v is not None:
            recent += math.exp(-duration_s / ACTIVITY_S) * (activity_v * activity_v - recent)
        activity_v = np.sqrt(recent)
        sizes_v, white_v = error_sizes_v(
            self.model.cell.noise,
            Conditions(mean[..., SOC], slope_v, ohmic_v, polarisation_v, activity_v[:, None]),
        )

        jacobian = np.zeros_like(mean)
        jacobian[..., OHMIC], jacobian[..., POLARISATION] = ohmic_v, polarisation_v
        jacobian[..., VOLTAGE_OFFSET] = 1.0
        jacobian[..., ERRORS] = sizes_v
        expected_v = span.model_v + bend_v + np.vecdot(jacobian, mean)
        jacobian[..., MODEL] = parts.jacobian[0]
        jacobian[..., SOC] = slope_v

        brevity = WINDOW_S / min(max(duration_s, 1.0), WINDOW_S)
        noise_variance = (white_v * white_v + VOLTAGE_FLOOR_V**2) * brevity + 2 * bend_v * bend_v
        return Reading(
            span.measured_v[:, None] - expected_v,
            jacobian,
            noise_variance + span.measured_variance[:, None],
            rest_v,
            activity_v,
        )

    def bound(self, mixture: Mixture) -> None:
        """Keep each state where it has a meaning."""
        mixture.mean = np.minimum(np.maximum(mixture.mean, self._lowest), self._highest)

    def voltage_terms(self, mixture: Mixture, reading: Reading) -> tuple[Array, Array]:
        """A gain and a level, (cells,) each, that turn the model's next voltages into forecasts."""
        mean, jacobian = mixture.mean, reading.jacobian
        scale = mean[..., OHMIC]
        others_v = np.vecdot(jacobian[..., POLARISATION:], mean[..., POLARISATION:])
        level_v = others_v - scale * (reading.rest_v + jacobian[..., POLARISATION])
        return 1 + np.vecdot(mixture.weight, scale), np.vecdot(mixture.weight, level_v)


def diagonals(matrices: Array) -> Array:
    """A writable view of the diagonal of each matrix."""
    view: Array = np.einsum("...ii->...i", matrices)
    return view

"""What a window says about the state: four measurements, of which only the first is always there.

voltage = model(SOC + warp·(4·SOC·(1 − SOC))² + shift error) + voltage_offset + OCV error
              + lingering error
          + (ohmic_scale + its error)·ohmic + (polarisation_scale + its error)·polarisation
"""

import math
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.model import EscModel
from bmsd.cell.noise import (
    SLOW_BRANCH_S,
    WINDOW_S,
    lingering_load_v2,
    load_error_growth,
    rest_error_v,
)
from bmsd.filters.augmented.experience import Experience
from bmsd.filters.augmented.mixture import Mixture, diagonals
from bmsd.filters.augmented.motion import (
    BRANCHES,
    LINGERING_ERROR,
    MODEL,
    OCV_ERROR,
    OFFSET,
    OHMIC,
    OHMIC_ERROR,
    POLARISATION,
    POLARISATION_ERROR,
    SHIFT_ERROR,
    SOC,
    VOLTAGE_OFFSET,
    WARP,
)
from bmsd.filters.augmented.window import Span, Window

# Larger than the true white error: it keeps wrinkles of the tables from passing for evidence.
WHITE_V, WHITE_SHARE_OF_OCV_ERROR, WHITE_SHARE_OF_LOAD = 0.002, 0.5, 0.012
FAINT_JITTERS = 6.0
SKEW_S = 0.7
"""How far apart a sample's current and voltage may have been read."""
SHIFT_PER_SOC_DRAWN = 0.2
"""SOC is counted from full, so the curves of all cells meet there and part only slowly."""
DOUBLING_K, DOUBLING_LOAD, LEAST_SUSTAINED_C = 6.0, 1.25, 0.25
"""This far beyond the fitted temperatures, or at this times the fitted load, errors double."""

RESPONSE_SAMPLES, RESPONSE_C, RESPONSE_CORRELATION = 5, 0.05, 0.8
RESPONSE_ERRORS = 5.0
"""The doubt in one window's response, in units of the ohmic resistance's error."""

HISTORY_S, HISTORY_C, HISTORY_SHARE_OF_LOAD, KNOWN_HISTORY_C = 600.0, 0.1, 0.13, 0.04

FULL_MARGIN_V, FULL_TAIL_C, FULL_SIGMA = 0.03, 0.07, 0.005
FULL_TAIL_H = 0.1
"""The charge still to come is what the tail current would bring in this time."""

# Gauss-Hermite quadrature; the middle point is the hypothesis itself.
_POINTS, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_MIDDLE = len(_POINTS) // 2


class Reading(NamedTuple):
    """The voltage equation, made linear about each hypothesis."""

    innovation_v: Array
    jacobian: Array
    noise_variance: Array
    growth: Array
    """(cells, 1): the factor on the errors under load."""


class Evidence:
    def __init__(self, model: EscModel) -> None:
        self._model, self._cell, self._noise = model, model.cell, model.cell.noise
        # These weigh the model's elements: OCV, lagging branches, hysteresis, instant branches.
        time_constants_s = model.time_constants_s
        self._slow, self._fast = np.zeros((2, len(self._cell.resistance.branches) + 2))
        self._slow[1 : len(time_constants_s) + 1] = time_constants_s >= SLOW_BRANCH_S
        self._fast[1:] = 1 - self._slow[1:]
        self._fast[len(time_constants_s) + 1] = 0.0
        # This picks, from the model's states, the current in the slowest branch.
        self._slowest = np.zeros(len(model.state_names))
        if len(time_constants_s):
            self._slowest[BRANCHES.start + time_constants_s.argmax()] = 1.0
        self._white_variance = (
            WHITE_V**2 + (WHITE_SHARE_OF_OCV_ERROR * self._noise.slow_voltage_v) ** 2
        )

    def mean_voltage(
        self, mixture: Mixture, window: Window, span: Span, jitter_v: Array, experience: Experience
    ) -> Reading:
        """Compare the span's mean voltage with each hypothesis. `jitter_v` is one reading's σ."""
        mean, noise = mixture.mean, self._noise
        duration_s, _, temperature_c = span.drive
        # How much of a difference at the window's end shows in its mean, at most a little more.
        shown = span.mean_kept / np.maximum(window.kept, np.maximum(0.8 * span.mean_kept, 1e-99))
        state = span.mean_state[:, None] + shown * (mean[..., MODEL] - window.state[:, None])

        # The model bends only along the SOC at which its tables are read. A line through the likely
        # part of the curve, unlike a tangent, promises no slope that the next point lacks.
        to_surface = self._model.to_surface(temperature_c)
        soc = np.minimum(np.maximum(state[..., SOC], 0.0), 1.0)
        to_place = np.zeros_like(mean)
        to_place[..., WARP] = (4 * soc * (1 - soc)) ** 2
        most_shift = FULL_SIGMA + SHIFT_PER_SOC_DRAWN * (1 - soc)
        to_place[..., SHIFT_ERROR] = np.minimum(noise.soc_shift, most_shift)
        moved = np.vecdot(to_place, mean)
        to_place[..., MODEL] = to_surface
        sigma = np.sqrt(np.vecdot(to_place, (mixture.covariance @ to_place[..., None])[..., 0]))
        probes = np.repeat(state[:, :, None], len(_POINTS), axis=2)
        probes[..., SOC] += moved[..., None] + sigma[..., None] * _POINTS
        values, inputs = self._model.elements(probes, span.drive)
        probed_v = np.vecdot(values, inputs)
        model_v, rise_v = probed_v @ _WEIGHTS, probed_v @ (_WEIGHTS * _POINTS)
        bend_variance = (probed_v - model_v[..., None]) ** 2 @ _WEIGHTS - rise_v * rise_v

        # The mean of the voltage is not quite the voltage at the mean current.
        rectified_v = (span.means_v[0] - self._model.measure(span.mean_state, span.drive))[:, None]
        values = values[:, :, _MIDDLE]
        each_v = values * inputs[:, :, _MIDDLE]
        ohmic_v, polarisation_v = each_v @ self._fast + rectified_v, each_v @ self._slow
        model_v += rectified_v + moved * -rise_v / sigma

        # One growth for all hypotheses, or those far from empty would win by their narrower claims.
        surface_soc = (span.mean_state @ to_surface)[:, None]
        growth = load_error_growth(noise.near_empty_factor, surface_soc, temperature_c)
        beyond = self._beyond_the_fit(span)
        # Beyond the fit, each branch errs in its own way. How polarisation swings with the load
        # then says little about its level, so the added doubt in the level lingers instead.
        swing_v = polarisation_v - (values @ self._slow) * (state @ self._slowest)
        jacobian = to_place * (rise_v / sigma)[..., None]
        jacobian[..., OHMIC], jacobian[..., POLARISATION] = ohmic_v, polarisation_v
        jacobian[..., VOLTAGE_OFFSET] = 1.0
        jacobian[..., OCV_ERROR] = rest_error_v(
            noise.slow_voltage_v, noise.near_full_v, span.mean_state[:, :1]
        )
        jacobian[..., OHMIC_ERROR] = noise.resistance_fraction * growth * (1 + beyond) * ohmic_v
        slow_share = noise.polarisation_fraction * growth
        jacobian[..., POLARISATION_ERROR] = slow_share * (polarisation_v + beyond * swing_v)
        jacobian[..., LINGERING_ERROR] = slow_share * (1 + beyond) * experience.activity_v[:, None]
        expected_v = model_v + np.vecdot(jacobian[..., OHMIC:], mean[..., OHMIC:])
        jacobian[..., 1:OFFSET] += values[..., 1 : len(shown)] * shown[1:]
        jacobian[..., OFFSET] = -(values[..., len(shown) :].sum(axis=-1))
        expected_v += jacobian[..., OFFSET] * (mean[..., OFFSET] - window.offset_a)

        seconds = min(max(duration_s, 1.0), WINDOW_S)
        ohmic_v2 = ohmic_v**2 + span.swings_v[0, :, None] ** 2
        lingering_v2 = np.vecdot(mixture.weight, lingering_load_v2(ohmic_v2, polarisation_v))
        experience.note_load(lingering_v2, duration_s)
        load_v2 = ohmic_v2 + polarisation_v**2
        variance = (WHITE_SHARE_OF_LOAD * growth) ** 2 * load_v2 + self._white_variance
        variance *= math.sqrt(WINDOW_S / seconds)
        variance += (SKEW_S / seconds * ohmic_v) ** 2 + (jitter_v**2 / span.samples)[:, None]
        variance += np.maximum(bend_variance, 0.0)

        # A mean current within its own noise moves only the model's voltage: over days at rest,
        # that would argue the resistance away.
        faint = ohmic_v**2 < (FAINT_JITTERS**2 * jitter_v**2 / span.samples)[:, None]
        jacobian[..., OHMIC] *= ~faint
        variance += faint * ohmic_v**2 * mixture.covariance[..., OHMIC, OHMIC]
        return Reading(span.means_v[1, :, None] - expected_v, jacobian, variance, growth)

    def use_response(self, mixture: Mixture, span: Span, growth: Array) -> None:
        """How far the voltage moves with the current shows the ohmic resistance, at any SOC."""
        if (
            span.samples < RESPONSE_SAMPLES
            or span.current_swing_a < RESPONSE_C * self._cell.capacity_ah
        ):
            return
        # Noise on the current moves the model's voltage, but not the cell's.
        clear = (span.responses_v > RESPONSE_CORRELATION * span.swings_v).all(axis=0)
        if not clear.any():
            return
        model_v, measured_v = (span.responses_v * clear)[:, :, None]
        doubt = (RESPONSE_ERRORS * self._noise.resistance_fraction * growth) ** 2
        doubt += (SKEW_S / max(span.drive.dt_s, 1.0)) ** 2
        innovation_v = measured_v - model_v * (1 + mixture.mean[..., OHMIC])
        mixture.correct(
            _only(mixture, OHMIC, model_v), innovation_v, doubt * model_v**2 + WHITE_V**2
        )

    def use_history(self, mixture: Mixture, span: Span) -> None:
        """Soon after a start: the load before it was probably much like the load since."""
        duration_s, current_a, _ = span.drive
        time_constants_s, capacity_ah = self._model.time_constants_s, self._cell.capacity_ah
        if not duration_s or time_constants_s.max(initial=0) < HISTORY_S:
            return
        slowest = BRANCHES.start + int(time_constants_s.argmax())
        unknown = mixture.covariance[..., slowest, slowest] > (KNOWN_HISTORY_C * capacity_ah) ** 2
        variance = (HISTORY_SHARE_OF_LOAD * math.hypot(current_a, span.current_swing_a)) ** 2
        variance += (HISTORY_C * capacity_ah) ** 2
        mixture.correct(
            _only(mixture, slowest, unknown.astype(float)),
            current_a - mixture.mean[..., slowest],
            variance * max(HISTORY_S / duration_s, 1.0),
        )

    def use_full_charge(self, mixture: Mixture, span: Span) -> None:
        """A cell that takes only a trickle at its top voltage is full, whatever the model says."""
        c_rate = span.drive.current_a / self._cell.capacity_ah
        full = span.means_v[1] > self._cell.max_v - FULL_MARGIN_V
        if not (0 < c_rate < FULL_TAIL_C and full.any()):
            return
        innovation = 1 - FULL_TAIL_H * c_rate - mixture.mean[..., SOC]
        variance = diagonals(mixture.covariance)[..., SOC]
        # A hypothesis that is sure of another SOC has miscounted, and one past full surely has.
        needed = np.where(innovation < 0, innovation**2, (innovation / 3) ** 2 - FULL_SIGMA**2)
        variance[full] = np.maximum(variance, needed)[full]
        # The tail lasts for many windows but is one piece of evidence.
        news = full[:, None] & (variance > FULL_SIGMA**2)
        mixture.correct(_only(mixture, SOC, news.astype(float)), innovation, FULL_SIGMA**2)

    def _beyond_the_fit(self, span: Span) -> float:
        """What the errors under load gain, as a share of their size within the fitted logs."""
        coverage, (_, current_a, temperature_c) = self._cell.coverage, span.drive
        if coverage is None:
            return 0.0
        lowest_c, highest_c = coverage.temperature_c
        gained = max(lowest_c - temperature_c, temperature_c - highest_c, 0.0) / DOUBLING_K
        if coverage.sustained_c_rate is not None:
            fitted_a = max(coverage.sustained_c_rate, LEAST_SUSTAINED_C) * self._cell.capacity_ah
            load = math.hypot(current_a, span.current_swing_a) / fitted_a
            gained += math.log(max(load, 1.0), DOUBLING_LOAD)
        return gained


def _only(mixture: Mixture, state: int, slope: Array) -> Array:
    """The Jacobian of a measurement of one state."""
    jacobian = np.zeros_like(mixture.mean)
    jacobian[..., state] = slope
    return jacobian

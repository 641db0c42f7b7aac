"""What is believed at a start, and after time in which nobody watched.

Many sensors are good and most cells are as configured, but some are far off. One wide Gaussian
for both cases would spoil the good one, so each kind is a hypothesis, and the evidence decides.
"""

import math
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell
from bmsd.filters.augmented.landmarks import KNEE_V, NEARLY_FULL_SOC
from bmsd.filters.augmented.mixture import Mixture, diagonals
from bmsd.filters.augmented.motion import UNKNOWN_HYSTERESIS
from bmsd.filters.augmented.states import (
    ASYMMETRY,
    CURVE,
    DEAD_BAND,
    DEPLETION,
    EARLIER_CURRENT,
    EARLIER_LIKENESS,
    ERRORS,
    GAIN,
    HYSTERESIS,
    HYSTERESIS_SCALE,
    KNOTS_SOC,
    OFFSET,
    OHMIC,
    POLARISATION,
    SIZE,
    SLOW,
    SOC,
    VOLTAGE_OFFSET,
    WARP,
)
from bmsd.filters.augmented.voltage import RELAXING_C
from bmsd.filters.interface import GUESS_SIGMA


class Sensors(NamedTuple):
    """How far off a poor sensor's readings of one cell may be, as standard deviations."""

    current_offset_a: float
    voltage_offset_v: float


class Kind(NamedTuple):
    """One way that a battery and its sensors may be."""

    odds: float
    share_of_current_offset: float
    share_of_voltage_offset: float
    asymmetry_sigma: float
    gain: float
    gain_sigma: float


KINDS = (
    Kind(0.35, 0.05, 0.07, 0.004, 0.00, 0.004),  # a shunt, and a battery as labelled
    Kind(0.25, 0.2, 0.30, 0.050, 0.00, 0.020),  # a BMS's sensors
    Kind(0.20, 1.00, 0.07, 0.025, 0.00, 0.012),  # a Hall sensor
    Kind(0.50, 0.25, 0.30, 0.040, 0.09, 0.080),  # a worn battery
)
PRESET_GAIN_SIGMA = 0.02
"""A nameplate is no measurement."""
OHMIC_SIGMA, PRESET_OHMIC_SIGMA = 0.2, 0.8
"""Even a fitted cell's resistance gains that of the wiring."""
DEAD_BAND_MEAN, DEAD_BAND_SIGMA = -0.1, 0.3
FITTED_SHARE = 0.3
"""Of the errors that a fit states, this share is the same in every cycle."""
CURVE_REACH_SOC = 0.3
"""Errors of the curve are alike over this distance."""
OTHER_CHEMISTRY_ODDS, OTHER_CHEMISTRY_V = 0.3, 0.2
"""Cobalt and manganese oxide cells also charge to 4.2 V, but rest this much higher when low."""

EARLIER_CURRENT_C, EARLIER_LIKENESS_MEAN, EARLIER_LIKENESS_SIGMA = 0.3, 0.8, 0.5
FULL_ODDS, FULL_SIGMA = 0.8, 0.0025
"""A start at a high voltage mostly follows a charge, and a charge ends at the same place."""
ANYWHERE_SIGMA, LOST_ODDS = 10.0, 0.02
BMS_SIGMA, BMS_WRONG_ODDS = 0.1, 0.1

UNSEEN_C, UNSEEN_SHARE_OF_LOAD = 0.05, 0.3
"""The σ of the mean current in a short gap: this much, and this share of the load before it."""
LEFT_ALONE_SIGMA = 0.007
USED_C, USED_S, USED_SOC, MOST_USED_ODDS = 0.3, 4 * 86400.0, 0.3, 0.7
"""A battery may be in use at this rate. That is likely after this time, or where the load before
the gap would have moved this charge."""


class Priors:
    def __init__(self, cell: Cell, sensors: Sensors) -> None:
        self._capacity_ah, self._model = cell.capacity_ah, EscModel(cell)
        self.kinds = _kinds(cell, sensors)

    def at_start(self, drive: Drive, voltage_v: float, guess: float | None) -> Mixture:
        soc, sigma = (0.5, ANYWHERE_SIGMA) if guess is None else (guess, 1.5 * GUESS_SIGMA)
        anywhere = self.with_soc(self.kinds, soc, sigma).regrouped()
        ohm = self._model.resistance_ohm(0.5, drive.temperature_c, 1.0)
        top_v = self._model.ocv_v(NEARLY_FULL_SOC, drive.temperature_c) + KNEE_V
        is_charging = drive.current_a > RELAXING_C * self._capacity_ah
        may_be_full = voltage_v - drive.current_a * ohm > top_v and not is_charging
        if not may_be_full:
            return anywhere
        full = self.with_soc(self.kinds, 1.0, FULL_SIGMA)
        full.mean[:, [HYSTERESIS, EARLIER_LIKENESS]] = 1.0, 0.0
        diagonals(full.covariance)[:, [HYSTERESIS, EARLIER_CURRENT, EARLIER_LIKENESS]] *= 0.01
        return anywhere.joined(full, FULL_ODDS)

    def weigh_bms(self, mixture: Mixture, soc: float) -> None:
        """A BMS's own count is mostly near, and now and then anywhere."""
        sigmas = (mixture.mean[:, SOC] - soc) / BMS_SIGMA
        density = np.exp(-(sigmas**2) / 2) / (BMS_SIGMA * math.sqrt(2 * math.pi))
        mixture.reweigh(BMS_WRONG_ODDS + (1 - BMS_WRONG_ODDS) * density)

    def after_gap(self, before: Mixture, duration_s: float, current_a: float) -> Mixture:
        """Either things went on much as before, or the battery was used and is far from there."""
        hours, c_rate = duration_s / 3600, abs(current_a) / self._capacity_ah
        near = min(hours * (UNSEEN_C + UNSEEN_SHARE_OF_LOAD * c_rate), LEFT_ALONE_SIGMA)
        odds = -MOST_USED_ODDS * math.expm1(-duration_s / USED_S - hours * c_rate / USED_SOC)
        alike = self.with_earlier_load(before)
        alike.covariance[:, SOC, SOC] += near**2
        used = alike.merged(alike.kind)
        reach = min(hours * max(USED_C, c_rate), 0.5)
        used = self.with_soc(
            used, used.mean[:, SOC], np.sqrt(used.covariance[:, SOC, SOC] + reach**2)
        )
        return alike.joined(used, odds).regrouped()

    def when_lost(self, before: Mixture) -> Mixture:
        """Let every SOC compete again."""
        anywhere = self.with_soc(before.merged(before.kind), 0.5, ANYWHERE_SIGMA)
        return before.joined(anywhere, LOST_ODDS)

    def with_soc(self, known: Mixture, soc: Array | float, sigma: Array | float) -> Mixture:
        """Forget where the battery is, but not what was learned about it and its sensors."""
        fresh = _reset(self.with_earlier_load(known), [SOC, HYSTERESIS, *range(SIZE)[ERRORS]])
        fresh.mean[:, SOC], variance = soc, diagonals(fresh.covariance)
        variance[:, SOC], variance[:, ERRORS] = sigma**2, 1.0
        variance[:, HYSTERESIS] = UNKNOWN_HYSTERESIS**2
        return fresh

    def with_earlier_load(self, known: Mixture) -> Mixture:
        states = [EARLIER_CURRENT, EARLIER_LIKENESS]
        fresh = _reset(known, states)
        fresh.mean[:, EARLIER_LIKENESS] = EARLIER_LIKENESS_MEAN
        sigmas = EARLIER_CURRENT_C * self._capacity_ah, EARLIER_LIKENESS_SIGMA
        diagonals(fresh.covariance)[:, states] = np.square(sigmas)
        return fresh


def _reset(known: Mixture, states: list[int]) -> Mixture:
    kept = np.ones(SIZE)
    kept[states] = 0.0
    covariance = known.covariance * np.outer(kept, kept)
    return Mixture(known.weight, known.kind, known.mean * kept, covariance)


def _kinds(cell: Cell, sensors: Sensors) -> Mixture:
    odds, of_current, of_voltage, asymmetry, gain, gain_sigma = np.transpose(KINDS)
    noise = cell.noise
    mean, sigma = np.zeros((2, len(odds), SIZE))
    mean[:, GAIN], mean[:, DEAD_BAND] = gain, DEAD_BAND_MEAN
    sigma[:, GAIN] = np.maximum(gain_sigma, PRESET_GAIN_SIGMA * cell.preset)
    sigma[:, OFFSET] = of_current * sensors.current_offset_a
    sigma[:, VOLTAGE_OFFSET] = of_voltage * sensors.voltage_offset_v
    sigma[:, ASYMMETRY], sigma[:, DEAD_BAND] = asymmetry, DEAD_BAND_SIGMA
    sigma[:, OHMIC] = PRESET_OHMIC_SIGMA if cell.preset else OHMIC_SIGMA
    # Resistance grows as capacity is lost.
    slow_sigma = np.hypot(noise.polarisation_fraction, cell.resistance.growth * gain)
    sigma[:, [POLARISATION, SLOW]] = slow_sigma[:, None]
    sigma[:, [HYSTERESIS_SCALE, DEPLETION]] = noise.polarisation_fraction
    static = 1.0 if cell.preset else FITTED_SHARE
    sigma[:, WARP] = noise.soc_shift * static
    covariance = np.zeros((*sigma.shape, SIZE))
    diagonals(covariance)[:] = sigma**2
    curve_v = np.full(len(KNOTS_SOC), noise.slow_voltage_v * static)
    # Cells that charge to 4.2 V part only as they empty.
    parting = np.minimum((1 - KNOTS_SOC) / 0.7, 1.0)
    of_4v2 = cell.preset and cell.chemistry == "nmc"
    if of_4v2:
        curve_v *= np.minimum(0.2 + 2 * parting, 1.0)
    likeness = np.exp(-np.abs(KNOTS_SOC - KNOTS_SOC[:, None]) / CURVE_REACH_SOC)
    covariance[:, CURVE, CURVE] = np.outer(curve_v, curve_v) * likeness
    kinds = Mixture(odds / odds.sum(), np.arange(len(odds), dtype=float), mean, covariance)
    if not of_4v2:
        return kinds
    other = kinds.merged(np.zeros(len(odds)))
    other.kind = np.array([float(len(odds))])
    other.mean[:, CURVE] = raised_v = OTHER_CHEMISTRY_V * parting
    other.covariance[:, CURVE, CURVE] += np.outer(raised_v, raised_v) * (1 + likeness) / 12
    return kinds.joined(other, OTHER_CHEMISTRY_ODDS)

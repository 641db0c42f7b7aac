"""What is believed at a start, and after time in which nobody watched.

Many sensors are good and most cells are as configured, but some are far off. One wide Gaussian
for both cases would spoil the good one, so each is a hypothesis, and the voltage decides.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.filters.augmented.mixture import Mixture, diagonals
from bmsd.filters.augmented.motion import (
    BRANCHES,
    ERRORS,
    GAIN,
    HYSTERESIS,
    OFFSET,
    OHMIC,
    POLARISATION,
    SOC,
    VOLTAGE_OFFSET,
    WARP,
    Motion,
)
from bmsd.filters.interface import GUESS_SIGMA, UNSEEN_SOC_PER_S


class Sensors(NamedTuple):
    """How far off the readings of one cell may be, as standard deviations."""

    current_offset_a: float
    voltage_offset_v: float


class _Kind(NamedTuple):
    """One way that a cell and its sensors may be. All but `odds` and `gain` are σ."""

    odds: float
    share_of_current_offset: float
    share_of_voltage_offset: float
    gain: float
    gain_sigma: float
    polarisation: float


_KINDS = (
    _Kind(0.29, 0.05, 0.07, 0.00, 0.004, 0.04),  # all as it should be
    _Kind(0.35, 1.00, 0.07, 0.00, 0.012, 0.04),  # a poor current sensor
    _Kind(0.12, 0.05, 0.07, 0.08, 0.080, 0.20),  # a worn cell
    _Kind(0.15, 1.00, 0.07, 0.08, 0.080, 0.20),  # both
    _Kind(0.09, 1.00, 1.00, 0.00, 0.012, 0.04),  # a poor voltage sensor too
)
FITTED_SIGMAS = {OHMIC: 0.2, WARP: 0.001}
PRESET_SIGMAS = {OHMIC: 1.0, WARP: 0.03, POLARISATION: 0.5, GAIN: 0.02, VOLTAGE_OFFSET: 0.003}
"""The least σ for every kind. Even a fitted cell's ohmic resistance gains that of the wiring."""
SCALES_CORRELATION = 0.4

FULL_ODDS, FULL_SOC_SIGMA = 0.5, 0.0025
"""Many starts follow a charge, and a charge ends at the same place every time."""
UNKNOWN_LOAD_C, RESTED_LOAD_C = 0.4, 0.03
OWN_SHARE_OF_LOAD = 0.3
"""The branches all lag one current, so their unknown states are much alike."""
UNKNOWN_HYSTERESIS, FULL_HYSTERESIS = 0.45, 0.3
GUESS_WRONG_ODDS = 0.05
"""The weight of a SOC far from the guess, beside that of the guess itself."""
MOST_START_SOCS, FEWEST_START_SOCS, START_SOCS_IN_ALL = 20, 8, 256
"""A large pack starts from a coarser grid, to bound its memory."""
MOST_KEPT_HYPOTHESES = 32
LEFT_ALONE_SOC_SIGMA = 0.01
USED_ODDS, LEAST_USED_ODDS, LOST_ODDS = 0.3, 1e-4, 1e-3
LEAST_TOLD_SIGMA = 1e-4


def at_start(cell: Cell, sensors: Sensors, size: int, cells: int, guess: float | None) -> Mixture:
    """Every SOC and "full", for every kind of sensor and cell."""
    kinds = _kinds(cell, sensors, size, cells)
    centre, sigma = (0.5, np.inf) if guess is None else (guess, GUESS_SIGMA)
    anywhere = _over_soc(kinds, cell, np.full(cells, centre), sigma)
    full = _with_soc(kinds, cell, np.ones(cells), FULL_SOC_SIGMA, RESTED_LOAD_C)
    full.mean[..., HYSTERESIS] = 1.0
    full.covariance[..., HYSTERESIS, HYSTERESIS] = FULL_HYSTERESIS**2
    return anywhere.joined(full, np.full(cells, FULL_ODDS))


def after_gap(before: Mixture, motion: Motion, duration_s: float) -> Mixture:
    """Either the battery was left alone, or it was used and may be anywhere within reach."""
    cell = motion.model.cell
    reach = min(UNSEEN_SOC_PER_S * duration_s, GUESS_SIGMA)
    near = min(reach, LEFT_ALONE_SOC_SIGMA)
    before.prune(most=MOST_KEPT_HYPOTHESES)
    motion.idle(before, duration_s, near)
    # Never quite 0: without a clock that runs when it is off, a Pi understates its downtime.
    odds = max(USED_ODDS * (1 - near / reach), LEAST_USED_ODDS) if reach else LEAST_USED_ODDS
    known = before.collapsed()
    used = _over_soc(known, cell, known.mean[:, 0, SOC], max(reach, LEFT_ALONE_SOC_SIGMA))
    return before.joined(used, np.full(len(known.mean), odds))


def told(before: Mixture, cell: Cell, soc: Array, sigma: float) -> Mixture:
    """The SOC is as someone says."""
    before.prune(most=MOST_KEPT_HYPOTHESES)
    return _with_soc(before, cell, soc, max(sigma, LEAST_TOLD_SIGMA), UNKNOWN_LOAD_C)


def when_lost(before: Mixture, cell: Cell, lost: NDArray[np.bool_]) -> Mixture:
    """No hypothesis of the `lost` cells explains the voltage: let every SOC compete again."""
    before.prune(most=MOST_KEPT_HYPOTHESES)
    known = before.collapsed()
    return before.joined(
        _over_soc(known, cell, known.mean[:, 0, SOC], np.inf), np.where(lost, LOST_ODDS, 0.0)
    )


def _over_soc(known: Mixture, cell: Cell, centre: Array, sigma: float) -> Mixture:
    """Each hypothesis again at each SOC of a grid, likelier near `centre` (cells,)."""
    cells, count = known.weight.shape
    points = min(max(START_SOCS_IN_ALL // cells, FEWEST_START_SOCS), MOST_START_SOCS)
    grid = (np.arange(points) + 0.5) / points
    odds = np.exp(-0.5 * ((grid - centre[:, None]) / sigma) ** 2) + GUESS_WRONG_ODDS
    odds /= odds.sum(axis=1, keepdims=True)
    unknown = _with_soc(known, cell, centre, 0.55 / points, UNKNOWN_LOAD_C)
    mean = np.repeat(unknown.mean, points, axis=1)
    mean[..., SOC] = np.tile(grid, count)
    return Mixture(
        (known.weight[:, :, None] * odds[:, None, :]).reshape(cells, -1),
        mean,
        np.repeat(unknown.covariance, points, axis=1),
    )


def _with_soc(known: Mixture, cell: Cell, soc: Array, sigma: float, load_c: float) -> Mixture:
    """Forget where the cell is, but not what was learned about it and its sensors."""
    fresh_sigma, load_a = np.zeros(known.mean.shape[-1]), load_c * cell.capacity_ah
    fresh_sigma[SOC], fresh_sigma[BRANCHES] = sigma, OWN_SHARE_OF_LOAD * load_a
    fresh_sigma[HYSTERESIS], fresh_sigma[ERRORS] = UNKNOWN_HYSTERESIS, 1.0
    fresh = np.diag(fresh_sigma**2)
    fresh[BRANCHES, BRANCHES] += load_a**2
    kept = (fresh_sigma == 0).astype(float)
    mean = known.mean * kept
    mean[..., SOC] = soc[:, None]
    return Mixture(known.weight, mean, known.covariance * np.outer(kept, kept) + fresh)


def _kinds(cell: Cell, sensors: Sensors, size: int, cells: int) -> Mixture:
    odds, of_current, of_voltage, gain, gain_sigma, polarisation = np.transpose(_KINDS)
    mean, sigma = np.zeros((2, cells, len(_KINDS), size))
    mean[..., GAIN], sigma[..., GAIN], sigma[..., POLARISATION] = gain, gain_sigma, polarisation
    sigma[..., OFFSET] = of_current * sensors.current_offset_a
    sigma[..., VOLTAGE_OFFSET] = of_voltage * sensors.voltage_offset_v
    for state, least in (PRESET_SIGMAS if cell.preset else FITTED_SIGMAS).items():
        sigma[..., state] = np.maximum(sigma[..., state], least)
    covariance = np.zeros((*sigma.shape, size))
    diagonals(covariance)[:] = sigma**2
    together = SCALES_CORRELATION * sigma[..., OHMIC] * sigma[..., POLARISATION]
    covariance[..., OHMIC, POLARISATION] = covariance[..., POLARISATION, OHMIC] = together
    return Mixture(np.tile(odds, (cells, 1)), mean, covariance)

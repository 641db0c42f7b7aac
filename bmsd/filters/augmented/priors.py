"""What is believed at a start, and after time in which nobody watched.

Most sensors are good and most cells are as configured, but some are far off. One wide Gaussian
for both cases would spoil the good one, so each is a hypothesis, and the voltage decides.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.filters.augmented.equations import (
    BRANCHES,
    ERRORS,
    GAIN,
    HYSTERESIS,
    OFFSET,
    OHMIC,
    POLARISATION,
    SOC,
    VOLTAGE_OFFSET,
    Equations,
    diagonals,
)
from bmsd.filters.augmented.mixture import Mixture
from bmsd.filters.interface import GUESS_SIGMA, UNSEEN_SOC_PER_S

GOOD_SENSOR_ODDS, GOOD_SENSOR_SHARE_OF_OFFSET = 0.6, 0.05
AS_CONFIGURED_ODDS, AS_CONFIGURED_GAIN_SIGMA = 0.7, 0.008
WORN_GAIN, WORN_GAIN_SIGMA = 0.05, 0.12
FULL_ODDS, FULL_SOC_SIGMA = 0.3, 0.002
"""Many starts follow a charge, and a charge ends at the same place every time."""
UNKNOWN_BRANCH_C, RESTED_BRANCH_C = 0.5, 0.03
UNKNOWN_HYSTERESIS = 0.6
GUESS_WRONG_ODDS = 0.05
"""The weight of a SOC far from the guess, beside that of the guess itself."""
MOST_START_SOCS, FEWEST_START_SOCS, START_SOCS_IN_ALL = 26, 8, 256
"""A large pack starts from a coarser grid, to bound its memory."""
MOST_KEPT_HYPOTHESES = 32
LEFT_ALONE_SOC_SIGMA = 0.01
USED_ODDS, LEAST_USED_ODDS, LOST_ODDS = 0.3, 1e-4, 1e-3
LEAST_TOLD_SIGMA = 1e-4


class Sensors(NamedTuple):
    """How far off the readings of one cell may be, as standard deviations."""

    current_offset_a: float
    voltage_offset_v: float


def at_start(cell: Cell, sensors: Sensors, size: int, cells: int, guess: float | None) -> Mixture:
    """Every SOC and "full", for every kind of sensor and cell."""
    kinds = _kinds(cell, sensors, size, cells)
    centre, sigma = (0.5, np.inf) if guess is None else (guess, GUESS_SIGMA)
    anywhere = _over_soc(kinds, cell, np.full(cells, centre), sigma)
    full = _with_soc(kinds, cell, np.ones(cells), FULL_SOC_SIGMA, RESTED_BRANCH_C)
    full.mean[..., HYSTERESIS] = 1.0
    full.covariance[..., HYSTERESIS, HYSTERESIS] = (UNKNOWN_HYSTERESIS / 2) ** 2
    return anywhere.joined(full, np.full(cells, FULL_ODDS))


def after_gap(before: Mixture, equations: Equations, duration_s: float) -> Mixture:
    """Either the battery was left alone, or it was used and may be anywhere within reach."""
    cell = equations.model.cell
    reach = min(UNSEEN_SOC_PER_S * duration_s, GUESS_SIGMA)
    near = min(reach, LEFT_ALONE_SOC_SIGMA)
    before.prune(most=MOST_KEPT_HYPOTHESES)
    equations.idle(before, duration_s, near)
    # Never quite 0: without a clock that runs when it is off, a Pi understates its downtime.
    odds = max(USED_ODDS * (1 - near / reach), LEAST_USED_ODDS) if reach else LEAST_USED_ODDS
    known = before.collapsed()
    used = _over_soc(known, cell, known.mean[:, 0, SOC], max(reach, LEFT_ALONE_SOC_SIGMA))
    return before.joined(used, np.full(len(known.mean), odds))


def told(before: Mixture, cell: Cell, soc: Array, sigma: float) -> Mixture:
    """The SOC is as someone says."""
    before.prune(most=MOST_KEPT_HYPOTHESES)
    return _with_soc(before, cell, soc, max(sigma, LEAST_TOLD_SIGMA), UNKNOWN_BRANCH_C)


def when_lost(before: Mixture, cell: Cell, lost: NDArray[np.bool_]) -> Mixture:
    """No hypothesis of the `lost` cells explains the voltage: let every SOC compete again."""
    before.prune(most=MOST_KEPT_HYPOTHESES)
    known = before.collapsed()
    return before.joined(_over_soc(known, cell, known.mean[:, 0, SOC], np.inf), lost * LOST_ODDS)


def _over_soc(known: Mixture, cell: Cell, centre: Array, sigma: float) -> Mixture:
    """Each hypothesis again at each SOC of a grid, likelier near `centre` (cells,)."""
    cells, count = known.weight.shape
    points = min(max(START_SOCS_IN_ALL // cells, FEWEST_START_SOCS), MOST_START_SOCS)
    grid = (np.arange(points) + 0.5) / points
    odds = np.exp(-0.5 * ((grid - centre[:, None]) / sigma) ** 2) + GUESS_WRONG_ODDS
    odds /= odds.sum(axis=1, keepdims=True)
    unknown = _with_soc(known, cell, centre, 0.55 / points, UNKNOWN_BRANCH_C)
    mean = np.repeat(unknown.mean, points, axis=1)
    mean[..., SOC] = np.tile(grid, count)
    return Mixture(
        (known.weight[:, :, None] * odds[:, None, :]).reshape(cells, -1),
        mean,
        np.repeat(unknown.covariance, points, axis=1),
    )


def _with_soc(known: Mixture, cell: Cell, soc: Array, sigma: float, branch_c: float) -> Mixture:
    """Forget where the cell is, but not what was learned about it and its sensors."""
    size = known.mean.shape[-1]
    fresh_sigma = np.zeros(size)
    fresh_sigma[SOC], fresh_sigma[BRANCHES] = sigma, branch_c * cell.capacity_ah
    fresh_sigma[HYSTERESIS], fresh_sigma[ERRORS] = UNKNOWN_HYSTERESIS, 1.0
    kept = (fresh_sigma == 0).astype(float)
    mean = known.mean * kept
    mean[..., SOC] = soc[:, None]
    covariance = known.covariance * np.outer(kept, kept) + np.diag(fresh_sigma**2)
    return Mixture(known.weight, mean, covariance)


def _kinds(cell: Cell, sensors: Sensors, size: int, cells: int) -> Mixture:
    offsets = (
        (GOOD_SENSOR_ODDS, GOOD_SENSOR_SHARE_OF_OFFSET * sensors.current_offset_a),
        (1 - GOOD_SENSOR_ODDS, sensors.current_offset_a),
    )
    gains = (
        (AS_CONFIGURED_ODDS, 0.0, AS_CONFIGURED_GAIN_SIGMA),
        (1 - AS_CONFIGURED_ODDS, WORN_GAIN, WORN_GAIN_SIGMA),
    )
    kinds = list(product(offsets, gains))
    weight = np.empty((cells, len(kinds)))
    mean, sigma = np.zeros((2, cells, len(kinds), size))
    for row, ((sensor_odds, offset_a), (cell_odds, gain, gain_sigma)) in enumerate(kinds):
        weight[:, row] = sensor_odds * cell_odds
        mean[:, row, GAIN] = gain
        sigma[:, row, [OFFSET, GAIN]] = offset_a, gain_sigma
    sigma[..., [OHMIC, POLARISATION]] = (0.7, 0.5) if cell.preset else (0.15, 0.1)
    sigma[..., VOLTAGE_OFFSET] = sensors.voltage_offset_v
    covariance = np.zeros((*sigma.shape, size))
    diagonals(covariance)[:] = sigma**2
    return Mixture(weight, mean, covariance)

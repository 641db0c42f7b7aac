"""What a window's mean voltage says about the state.

The voltage is linear in every state, once the place on the cell's tables is given:

    place   = soc + curve_warp_soc·warp_shape(soc) + depletion + shift error
    voltage = table(place) · (state, 1)
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bmsd.cell.curve import warp_shape
from bmsd.cell.interface import Array
from bmsd.cell.noise import SLOW_BRANCH_S, load_error_growth, rest_error_v
from bmsd.cell.parameters import Cell
from bmsd.cell.tables import END_OCV_SLOPE_V, Tables, depletion_factor, distinct
from bmsd.filters.augmented.intake import features
from bmsd.filters.augmented.intake.features import Features
from bmsd.filters.augmented.intake.window import Window
from bmsd.filters.augmented.mixture import NODES, Mixture, Noise
from bmsd.filters.augmented.states import (
    CURVE,
    DEPLETION,
    EARLIER_CURRENT,
    EARLIER_LIKENESS,
    HYSTERESIS,
    HYSTERESIS_SCALE,
    KNOTS_SOC,
    LINGERING_ERROR,
    LOAD,
    OCV_ERROR,
    OFFSET,
    OHMIC,
    OHMIC_ERROR,
    POLARISATION,
    POLARISATION_ERROR,
    SHIFT_ERROR,
    SIZE,
    SLOW,
    SOC,
    VOLTAGE_OFFSET,
    WARP,
)

CONSTANT, RELAXATION = SIZE, SIZE + 1
"""The table's two further columns: the voltage of a state of zeros, and how far it may sag."""
PRESET_ERROR_SHARE = 0.4
"""Of a preset's stated errors, this share is left once the battery is learned."""
WHITE_V, WHITE_SHARE_OF_LOAD = 0.002, 0.015
SLOW_OHM_AH = 0.05
"""A slow resistance that the cell's tables may lack, as ohms times ampere-hours."""
KNEE_SOC, RELAXING_C = 0.95, 0.05
"""Above this SOC, a cell whose charge current is below this rate may sag to its plateau."""
FULL_SHIFT, SHIFT_PER_SOC_DRAWN = 0.004, 0.2
"""SOC is counted from full, so the curves of all cells meet there and part only slowly."""
RESPONSE_CORRELATION, RESPONSE_ERROR = 0.85, 0.1
UNFITTED_K = 6.0
"""This far beyond the fitted temperatures, the errors under load are twice their size."""
STEPS_PER_K = 2


class Equation(NamedTuple):
    """The voltage equation of one window."""

    places: Array
    here: int
    """The place nearest to the best estimate."""
    ocv_v: Array
    """(places,): the cell file's own."""
    table: Array
    """(places, states + 2)."""
    ohm: Array
    """(branches,), here."""
    depletion_soc: float
    to_place: Array
    """(states,): what each adds to the place, but for the warp."""
    noise: Noise
    load_v: float

    def overpotential_v(self, state: Array, row: int) -> float:
        terms = self.table[row]
        return float(terms[OHMIC] + terms[POLARISATION] + state[LOAD] @ terms[LOAD])


class Voltage:
    def __init__(self, cell: Cell, rows: Features) -> None:
        self._cell, self._columns, self._tables = cell, rows.columns, Tables(cell)
        soc = self._tables.soc
        self.places = distinct([soc[0] - 1, *soc, *KNOTS_SOC, KNEE_SOC, soc[-1] + 1])
        self._widths = np.diff(self.places)
        self._to_places = np.array([np.interp(self.places, soc, row) for row in np.eye(len(soc))]).T
        self._blank = np.zeros((len(self.places), RELAXATION + 1))
        knots = [np.interp(self.places, KNOTS_SOC, row) for row in np.eye(len(KNOTS_SOC))]
        self._blank[:, CURVE], self._blank[:, VOLTAGE_OFFSET] = np.transpose(knots), 1.0
        self._is_slow = (rows.time_constants_s >= SLOW_BRANCH_S).astype(float)
        self._slowest = int(rows.time_constants_s.argmax())
        branches = cell.resistance.branches
        self._depletion = np.array([branch.depletion_soc_per_a for branch in branches])
        self._error_share = PRESET_ERROR_SHARE if cell.preset else 1.0
        fitted_c = cell.coverage and cell.coverage.sustained_c_rate
        self._fitted_a = (fitted_c or math.inf) * cell.capacity_ah
        self._fitted_c = cell.coverage.temperature_c if cell.coverage else (-math.inf, math.inf)
        self._at_temperature = lru_cache(64)(self._make_tables)

    def equation(self, window: Window, state: Array, activity_v: float) -> Equation:
        """The errors are sized by the best estimate, `state`, and the recent overpotential."""
        cell, noise, share, mean = self._cell, self._cell.noise, self._error_share, window.mean
        temperature_c, current_a, current_a2 = mean[features.TEMPERATURE_C : features.STEP_A2]
        table, ohm, depletion = self._at_temperature(round(temperature_c * STEPS_PER_K))
        inputs_a, currents_a = mean[self._columns.inputs_a], mean[self._columns.currents_a]
        slow_a = inputs_a * self._is_slow
        earlier_a = state[EARLIER_CURRENT] + state[EARLIER_LIKENESS] * window.current_since_a
        fast_v, slow_v, earlier_ohm = np.array([inputs_a - slow_a, slow_a, window.unseen]) @ ohm.T

        soc = min(max(state.item(SOC), 0.0), 1.0)
        depletion_soc, earlier_soc_per_a = (
            np.array([currents_a, window.unseen]) @ depletion
        ).tolist()
        to_place = np.zeros(SIZE)
        to_place[SOC], to_place[EARLIER_CURRENT] = 1.0, earlier_soc_per_a
        to_place[EARLIER_LIKENESS] = earlier_soc_per_a * window.current_since_a
        to_place[DEPLETION] = depletion_soc
        most_shift = FULL_SHIFT + SHIFT_PER_SOC_DRAWN * (1 - soc)
        to_place[SHIFT_ERROR] = min(share * noise.soc_shift, most_shift)

        # One size for all hypotheses, or those far from empty would win by their narrower claims.
        surface_soc = soc + depletion_soc
        growth = float(load_error_growth(noise.near_empty_factor, surface_soc, temperature_c))
        growth *= max(math.sqrt(current_a2) / self._fitted_a, 1.0)
        coldest_c, hottest_c = self._fitted_c
        growth *= 1 + max(coldest_c - temperature_c, temperature_c - hottest_c, 0) / UNFITTED_K
        slow_error = share * noise.polarisation_fraction * growth
        ocv_v, table = table[:, CONSTANT], table.copy()
        table[:, CONSTANT] += fast_v + slow_v
        table[:, RELAXATION] *= min(max(1 - current_a / (RELAXING_C * cell.capacity_ah), 0.0), 1.0)
        table[:, OHMIC], table[:, POLARISATION] = fast_v, slow_v
        slowest_a = currents_a[self._slowest] + window.unseen[self._slowest] * earlier_a
        table[:, SLOW] = SLOW_OHM_AH / cell.capacity_ah * slowest_a
        table[:, EARLIER_CURRENT] = earlier_ohm
        table[:, EARLIER_LIKENESS] = earlier_ohm * window.current_since_a
        table[:, OCV_ERROR] = rest_error_v(share * noise.slow_voltage_v, noise.near_full_v, soc)
        table[:, OHMIC_ERROR] = noise.resistance_fraction * growth * fast_v
        table[:, POLARISATION_ERROR] = slow_error * (slow_v + earlier_ohm * earlier_a)
        table[:, LINGERING_ERROR] = slow_error * activity_v

        here = min(int(self.places.searchsorted(surface_soc)), len(self.places) - 1)
        fast_v2 = float(ohm[here] @ (1 - self._is_slow)) ** 2 * current_a2
        slow_v2 = (slow_v.item(here) + earlier_ohm.item(here) * earlier_a) ** 2
        white = WHITE_V**2 + (share * noise.slow_voltage_v / 2) ** 2
        white += (WHITE_SHARE_OF_LOAD * growth) ** 2 * (fast_v2 + slow_v2)
        # Current and voltage are not read at quite the same moment.
        sampling = (noise.voltage_v**2 + fast_v2 / window.samples) / window.samples
        variance = Noise(white + sampling, white / window.news + sampling, window.change)
        load_v = math.sqrt(0.1 * fast_v2 + slow_v2)
        return Equation(
            self.places, here, ocv_v, table, ohm[here], depletion_soc, to_place, variance, load_v
        )

    def slopes(self, equation: Equation, state: Array, soc_per_total: Array) -> Array:
        """(features, 2): what each adds to the SOC, and roughly to the voltage."""
        slopes = np.zeros((self._columns.cells_v.start, 2))
        scale = 1 + state[OHMIC] + self._is_slow * (state[POLARISATION] - state[OHMIC])
        slopes[self._columns.inputs_a, 1] = equation.ohm * scale
        soc = min(max(state.item(SOC), 0.1), 0.9)
        below_v, above_v = np.interp([soc - 0.05, soc + 0.05], self.places, equation.ocv_v)
        slopes[features.TOTALS] = soc_per_total[:, None] * (1.0, (above_v - below_v) / 0.1)
        return slopes

    def place(self, equation: Equation, state: Array) -> tuple[Array, Array]:
        """The place of each state, (hypotheses,), and its gradient."""
        shape, slope = warp_shape(state[:, SOC])
        gradient = np.empty_like(state)
        gradient[:] = equation.to_place
        gradient[:, WARP] = shape
        place = np.vecdot(gradient, state) + equation.depletion_soc
        gradient[:, SOC] += slope * state[:, WARP]
        return place, gradient

    def linearise(
        self, equation: Equation, state: Array, place: Array, gradient: Array, measured_v: float
    ) -> tuple[Array, Array]:
        """The innovation of each state, (...), and the voltage's Jacobian, (..., states)."""
        table = equation.table
        segment = self.places[1:-1].searchsorted(place)
        slopes = ((table[1:] - table[:-1]) / self._widths[:, None])[segment]
        values = table[segment] + slopes * (place - self.places[segment])[..., None]
        # The tables hold hysteresis·(1 + hysteresis_scale) under the first of the two.
        factors = np.ones((*place.shape, CONSTANT + 1))
        factors[..., :SIZE] = state
        scale = 1 + state[..., HYSTERESIS_SCALE]
        factors[..., HYSTERESIS] *= scale
        innovation_v = measured_v - np.vecdot(values[..., :RELAXATION], factors)
        slope_v = np.vecdot(slopes[..., :RELAXATION], factors)
        # A full cell may rest anywhere between its plateau and its charge voltage.
        sagged = innovation_v < 0
        sag_v = sagged * values[..., RELAXATION]
        within = sag_v > np.abs(innovation_v)
        slope_v -= sagged * slopes[..., RELAXATION]
        values[..., HYSTERESIS_SCALE] = values[..., HYSTERESIS] * state[..., HYSTERESIS]
        values[..., HYSTERESIS] *= scale
        jacobian = values[..., :SIZE] + slope_v[..., None] * gradient
        return np.where(within, 0.0, innovation_v + sag_v), jacobian

    def correct(
        self, mixture: Mixture, equation: Equation, measured_v: float, held: float
    ) -> float:
        """Returns the squared innovation, in σ²."""
        place, gradient = self.place(equation, mixture.mean)
        sigma, axis = mixture.nodes(gradient)
        states = mixture.mean[:, None] + NODES[:, None] * axis[:, None]
        places = place[:, None] + NODES * sigma[:, None]
        innovation_v, jacobian = self.linearise(
            equation, states, places, gradient[:, None], measured_v
        )
        return mixture.correct_nodes(axis, jacobian, innovation_v, equation.noise, held)

    def correct_resistance(self, mixture: Mixture, window: Window, equation: Equation) -> None:
        """How far the voltage steps with the current shows the resistance, at any SOC."""
        step_a2, step_v2, step_av = window.mean[features.STEP_A2 : features.STEP_AV + 1].tolist()
        # Noise on the current moves the model's voltage, but not the cell's.
        clear = step_av > RESPONSE_CORRELATION * math.sqrt(step_a2 * step_v2)
        if not clear or step_v2 * window.samples < (4 * self._cell.noise.voltage_v) ** 2:
            return
        each_ohm = equation.ohm * window.mean[self._columns.step_products] / step_a2
        total_ohm, slow_ohm = float(each_ohm.sum()), float(each_ohm @ self._is_slow)
        jacobian = np.zeros(SIZE)
        jacobian[OHMIC], jacobian[POLARISATION] = total_ohm - slow_ohm, slow_ohm
        measured_ohm = step_av / step_a2
        variance = (RESPONSE_ERROR * max(measured_ohm, total_ohm)) ** 2 / window.news
        variance += 2 * WHITE_V**2 / (step_a2 * window.samples)
        mixture.correct(jacobian, measured_ohm - total_ohm - mixture.mean @ jacobian, variance)

    def _make_tables(self, temperature_steps: int) -> tuple[Array, Array, Array]:
        temperature_c = temperature_steps / STEPS_PER_K
        points = self._to_places @ self._tables.points(temperature_c)
        ocv_v, ohm = points[:, 0], points[:, 2:]
        ocv_v[[0, -1]] += -END_OCV_SLOPE_V, END_OCV_SLOPE_V
        table = self._blank.copy()
        table[:, CONSTANT], table[:, HYSTERESIS] = ocv_v, points[:, 1]
        table[:, OFFSET] = -ohm.sum(axis=1)
        below_v, knee_v = np.interp([2 * KNEE_SOC - 1, KNEE_SOC], self.places, ocv_v)
        plateau_v = knee_v + (knee_v - below_v) * (self.places - KNEE_SOC) / (1 - KNEE_SOC)
        above = np.maximum(ocv_v - plateau_v, 0.0) * (self.places > KNEE_SOC)
        table[:, RELAXATION] = np.minimum(above, np.interp(1.0, self.places, above))
        factor = depletion_factor(temperature_c, self._cell.resistance.diffusion_k)
        return table, ohm, self._depletion * factor

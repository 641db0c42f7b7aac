"""The model's voltage, written as a linear function of its tables.

With the time constants, the depletion and the rate of hysteresis fixed, every state follows from
the current alone, and the voltage is linear in all other parameters. Currents here are C-rates,
so resistances are in Ω·Ah and one set of constants suits cells of any size.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import REFERENCE_C, Branch, Ocv, Resistance
from bmsd.cell.tables import arrhenius, depletion_factor
from bmsd.lab.fit.track import Indices, Track, lag


class Element(NamedTuple):
    time_constant_s: float
    knee_c: float | None
    activation_k: float
    depletion: float
    """SOC for each C of the branch's current, in a cell whose `Shape.depletion` is 1."""
    typical_ohm_ah: float


ACTIVATION_K = 3500.0
ELEMENTS = (
    Element(0.0, None, 1200.0, 0.0, 0.05),
    Element(0.0, 0.5, ACTIVATION_K, 0.0, 0.01),
    Element(2.5, None, ACTIVATION_K, 0.0, 0.01),
    Element(20.0, None, ACTIVATION_K, 0.015, 0.02),
    Element(150.0, None, ACTIVATION_K, 0.03, 0.02),
    Element(1500.0, None, ACTIVATION_K, 0.015, 0.02),
)
OCV_SOC = np.concatenate(
    [
        [-0.1, -0.05, -0.02, 0.0, 0.01, 0.02, 0.035, 0.05],
        np.arange(0.075, 0.96, 0.025).round(3),
        [0.97, 0.98, 0.99, 0.995, 1.0, 1.01, 1.025, 1.05],
    ]
)
TABLE_SOC = np.array([0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9, 0.97, 1])
TEMPERATURE_UNIT_K = 25.0
"""The OCV's temperature term is solved for in volts for each of these."""


class Shape(NamedTuple):
    """The parameters in which the voltage is not linear."""

    depletion: float = 1.0
    hysteresis_soc: float = 0.03


class Points(NamedTuple):
    """The model's inputs and states at some steps."""

    soc: Array
    temperature_c: Array
    hysteresis: Array
    c_rates: Array
    """(step, element): the current through each resistor."""
    voltage_v: Array

    def take(self, steps: Indices | slice) -> "Points":
        return Points(*(values[steps] for values in self))


def hysteresis_state(track: Track, capacity_ah: float, hysteresis_soc: float) -> Array:
    moved = np.abs(track.current_a) * track.dt_s / (3600 * capacity_ah)
    # A cell near full has been charged, and one near empty discharged.
    start = float(np.interp(track.soc[0], [0.3, 0.9], [-1, 1]))
    return lag(moved / hysteresis_soc, np.sign(track.current_a), start)


def simulate(track: Track, capacity_ah: float, shape: Shape) -> Points:
    c_rate = track.current_a / capacity_ah
    c_rates = [
        lag(track.dt_s / element.time_constant_s, c_rate) if element.time_constant_s else c_rate
        for element in ELEMENTS
    ]
    hysteresis = hysteresis_state(track, capacity_ah, shape.hysteresis_soc)
    return Points(
        track.soc, track.temperature_c, hysteresis, np.column_stack(c_rates), track.voltage_v
    )


class Rows(NamedTuple):
    """A sparse matrix with the same number of entries in each row."""

    columns: Indices
    values: Array

    def times(self, parameters: Array) -> Array:
        product: Array = np.vecdot(self.values, parameters[self.columns])
        return product


def _between(values: Array, knots: Array) -> Rows:
    """Linear interpolation, held beyond the ends."""
    if len(knots) == 1:
        return Rows(np.zeros((len(values), 1), np.intp), np.ones((len(values), 1)))
    place = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(place.astype(np.intp), len(knots) - 2)
    share = place - below
    return Rows(np.column_stack([below, below + 1]), np.column_stack([1 - share, share]))


@dataclass(frozen=True)
class Layout:
    """Where each table lies in the vector of parameters."""

    temperature_c: Array
    """The rows of the resistance tables."""

    ocv = slice(0, len(OCV_SOC))
    entropy = slice(ocv.stop, ocv.stop + len(TABLE_SOC))
    hysteresis = slice(entropy.stop, entropy.stop + len(TABLE_SOC))

    @cached_property
    def table_size(self) -> int:
        return len(self.temperature_c) * len(TABLE_SOC)

    @cached_property
    def resistance(self) -> slice:
        """(element, temperature, SOC), with the Arrhenius trend taken out."""
        return slice(self.hysteresis.stop, self.hysteresis.stop + len(ELEMENTS) * self.table_size)

    def rows(self, points: Points, shape: Shape) -> Rows:
        temperature_c = points.temperature_c[:, None]
        lead = points.c_rates @ np.array([element.depletion for element in ELEMENTS])
        surface = points.soc + shape.depletion * depletion_factor(points.temperature_c, 3000.0) * lead
        by_soc = _between(surface, TABLE_SOC)
        by_row = _between(points.temperature_c, self.temperature_c)
        places = by_row.columns[:, :, None] * len(TABLE_SOC) + by_soc.columns[:, None]
        places = places.reshape(len(surface), -1)
        shares = (by_row.values[:, :, None] * by_soc.values[:, None]).reshape(places.shape)
        warmth = (temperature_c - REFERENCE_C) / TEMPERATURE_UNIT_K
        blocks = [
            _between(surface, OCV_SOC),
            Rows(self.entropy.start + by_soc.columns, by_soc.values * warmth),
            Rows(
                self.hysteresis.start + by_soc.columns, by_soc.values * points.hysteresis[:, None]
            ),
        ]
        for index, element in enumerate(ELEMENTS):
            c_rate = points.c_rates[:, index, None]
            if element.knee_c:
                c_rate = element.knee_c * np.arcsinh(c_rate / element.knee_c)
            first = self.resistance.start + index * self.table_size
            trend = arrhenius(temperature_c, element.activation_k)
            blocks.append(Rows(first + places, shares * (c_rate * trend)))
        return Rows(np.hstack([b.columns for b in blocks]), np.hstack([b.values for b in blocks]))

    def tables(self, parameters: Array, shape: Shape, capacity_ah: float) -> tuple[Ocv, Resistance]:
        """The parameters as a cell file holds them."""
        v_per_k = np.interp(OCV_SOC, TABLE_SOC, parameters[self.entropy]) / TEMPERATURE_UNIT_K
        hysteresis_v = np.interp(OCV_SOC, TABLE_SOC, parameters[self.hysteresis])
        ocv = Ocv(
            soc=OCV_SOC.tolist(),
            voltage_v=parameters[self.ocv].round(5).tolist(),
            v_per_k=v_per_k.round(6).tolist(),
            hysteresis_v=hysteresis_v.round(4).tolist(),
            hysteresis_soc=significant(shape.hysteresis_soc),
        )
        levels = parameters[self.resistance].reshape(len(ELEMENTS), -1, len(TABLE_SOC))
        branches = []
        for element, level in zip(ELEMENTS, levels, strict=True):
            ohm = level * arrhenius(self.temperature_c, element.activation_k)[:, None] / capacity_ah
            own_law = element.activation_k != ACTIVATION_K
            branches.append(
                Branch(
                    time_constant_s=element.time_constant_s,
                    knee_a=element.knee_c and significant(element.knee_c * capacity_ah),
                    activation_k=element.activation_k if own_law else None,
                    depletion_soc_per_a=significant(
                        shape.depletion * element.depletion / capacity_ah
                    ),
                    ohm=tuple(tuple(map(significant, row)) for row in ohm),
                )
            )
        resistance = Resistance(
            soc=TABLE_SOC.tolist(),
            temperature_c=self.temperature_c.tolist(),
            activation_k=ACTIVATION_K,
            branches=tuple(branches),
        )
        return ocv, resistance


def significant(value: float) -> float:
    """Rounded, so that a cell file stays readable."""
    return float(f"{value:.4g}")

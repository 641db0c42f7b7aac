"""The model's voltage, written as a linear function of its tables.

With the shape fixed, every state follows from the current alone, and the voltage is linear in all
other parameters.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bmsd.cell.instant_hysteresis import REST_C
from bmsd.cell.interface import Array
from bmsd.cell.parameters import REFERENCE_C, Branch, Ocv, Resistance
from bmsd.cell.tables import arrhenius, depletion_factor
from bmsd.lab.fit.regression.shape import Shape
from bmsd.lab.fit.tracks.track import Indices, Track, lag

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
CHUNK = 50_000


class Points(NamedTuple):
    """The model's inputs and states at some steps."""

    soc: Array
    temperature_c: Array
    hysteresis: Array
    current_sign: Array
    c_rates: Array
    """(step, element): the current through each resistor."""
    voltage_v: Array

    def take(self, steps: Indices | slice) -> "Points":
        return Points(*(values[steps] for values in self))


def hysteresis_state(track: Track, capacity_ah: float, shape: Shape) -> Array:
    moved = track.current_a * track.dt_s / (3600 * capacity_ah * shape.hysteresis_soc)
    start = _first_side(track)
    if shape.hysteresis_law == "exponential":
        return lag(np.abs(moved), np.sign(moved), start)
    # A prefix scan, as in `lag`: any run of steps is one shift between a floor and a ceiling.
    ends, shift = np.outer([-1.0, 1.0], np.ones(len(moved))), 1
    while (ends[0, shift:] < ends[1, shift:]).any():
        ends[:, shift:] = np.clip(ends[:, :-shift] + moved[shift:], *ends[:, shift:])
        moved[shift:] += moved[:-shift].copy()
        shift *= 2
    state: Array = np.clip(start + moved, *ends)
    return state


def current_sign(track: Track, capacity_ah: float) -> Array:
    """The s of M₀·s: the sign of the last current that flowed."""
    signs = np.sign(track.current_a) * (np.abs(track.current_a) > REST_C * capacity_ah)
    signs[0] = signs[0] or _first_side(track)
    held: Array = signs[np.maximum.accumulate(np.arange(len(signs)) * (signs != 0))]
    return held


def _first_side(track: Track) -> float:
    """A cell near full has been charged, and one near empty discharged."""
    return float(np.interp(track.soc[0], [0.3, 0.9], [-1, 1]))


def simulate(track: Track, capacity_ah: float, shape: Shape) -> Points:
    c_rate = track.current_a / capacity_ah
    c_rates = [
        lag(track.dt_s / element.time_constant_s, c_rate) if element.time_constant_s else c_rate
        for element in shape.elements
    ]
    sides = hysteresis_state(track, capacity_ah, shape), current_sign(track, capacity_ah)
    return Points(track.soc, track.temperature_c, *sides, np.column_stack(c_rates), track.voltage_v)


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
    elements: int
    depth: float = 1.0
    """The charge from full to empty over the stated capacity. The knots stretch with it."""

    ocv = slice(0, len(OCV_SOC))
    entropy = slice(ocv.stop, ocv.stop + len(TABLE_SOC))
    hysteresis = slice(entropy.stop, entropy.stop + len(TABLE_SOC))
    instant_hysteresis = hysteresis.stop

    @cached_property
    def table_size(self) -> int:
        return len(self.temperature_c) * len(TABLE_SOC)

    @cached_property
    def resistance(self) -> slice:
        """(element, temperature, SOC), with the Arrhenius trend taken out."""
        start = self.instant_hysteresis + 1
        return slice(start, start + self.elements * self.table_size)

    def knots(self, unit_soc: Array) -> Array:
        return (1 - (1 - unit_soc) * self.depth).round(4) + 0.0

    def rows(self, points: Points, shape: Shape) -> Rows:
        surface, scales = _inputs(points, shape)
        by_soc = _between(surface, self.knots(TABLE_SOC))
        by_row = _between(points.temperature_c, self.temperature_c)
        places = by_row.columns[:, :, None] * len(TABLE_SOC) + by_soc.columns[:, None]
        shares = by_row.values[:, :, None] * by_soc.values[:, None]
        firsts = self.resistance.start + self.table_size * np.arange(self.elements)
        warmth = (points.temperature_c[:, None] - REFERENCE_C) / TEMPERATURE_UNIT_K
        blocks = [
            _between(surface, self.knots(OCV_SOC)),
            Rows(self.entropy.start + by_soc.columns, by_soc.values * warmth),
            Rows(
                self.hysteresis.start + by_soc.columns, by_soc.values * points.hysteresis[:, None]
            ),
            Rows(np.full((len(surface), 1), self.instant_hysteresis), points.current_sign[:, None]),
            Rows(
                (firsts[:, None, None] + places[:, None]).reshape(len(surface), -1),
                (scales[:, :, None, None] * shares[:, None]).reshape(len(surface), -1),
            ),
        ]
        return Rows(np.hstack([b.columns for b in blocks]), np.hstack([b.values for b in blocks]))


def _inputs(points: Points, shape: Shape) -> tuple[Array, Array]:
    """The SOC of the surface, and what each element's table is multiplied by."""
    _, _, knee_c, activation_k, depletion = np.transpose(shape.elements)
    lead = depletion_factor(points.temperature_c, shape.diffusion_k) * (points.c_rates @ depletion)
    c_rates, bent = points.c_rates.copy(), knee_c > 0
    c_rates[:, bent] = knee_c[bent] * np.arcsinh(c_rates[:, bent] / knee_c[bent])
    return points.soc + lead, c_rates * arrhenius(points.temperature_c[:, None], activation_k)


class Model(NamedTuple):
    """A cell of any size, as the fit holds it."""

    layout: Layout
    shape: Shape
    parameters: Array

    def voltage_v(self, points: Points) -> Array:
        chunks = (points.take(slice(at, at + CHUNK)) for at in range(0, len(points.soc), CHUNK))
        return np.concatenate(
            [self.layout.rows(chunk, self.shape).times(self.parameters) for chunk in chunks]
        )

    def levels(self) -> Array:
        """(element, temperature, SOC): Ω·Ah, with the Arrhenius trend taken out."""
        return self.parameters[self.layout.resistance].reshape(
            self.layout.elements, -1, len(TABLE_SOC)
        )

    def ocv(self) -> Ocv:
        layout, parameters = self.layout, self.parameters
        v_per_k = np.interp(OCV_SOC, TABLE_SOC, parameters[layout.entropy]) / TEMPERATURE_UNIT_K
        instant_v = float(parameters[layout.instant_hysteresis])
        hysteresis_v = np.interp(OCV_SOC, TABLE_SOC, parameters[layout.hysteresis]) + instant_v
        soc = layout.knots(OCV_SOC)
        # In a cell far below its stated capacity, the last slope would run on to negative volts.
        soc[0] = min(soc[0], OCV_SOC[0])
        return Ocv(
            soc=soc.tolist(),
            voltage_v=parameters[layout.ocv].round(5).tolist(),
            v_per_k=(v_per_k.round(6) + 0.0).tolist(),
            hysteresis_v=hysteresis_v.round(4).tolist(),
            instant_hysteresis_v=float(np.round(instant_v, 4)) or None,
            hysteresis_soc=significant(self.shape.hysteresis_soc),
            hysteresis_law=self.shape.hysteresis_law,
        )

    def resistance(self, capacity_ah: float) -> Resistance:
        rows_c, branches = self.layout.temperature_c, []
        for element, level in zip(self.shape.elements, self.levels(), strict=True):
            ohm = level * arrhenius(rows_c, element.activation_k)[:, None] / capacity_ah
            branches.append(
                Branch(
                    time_constant_s=element.time_constant_s,
                    knee_a=significant(element.knee_c * capacity_ah) or None,
                    activation_k=significant(element.activation_k),
                    depletion_soc_per_a=significant(element.depletion / capacity_ah),
                    ohm=tuple(tuple(map(significant, row)) for row in ohm),
                )
            )
        return Resistance(
            soc=self.layout.knots(TABLE_SOC).tolist(),
            temperature_c=rows_c.tolist(),
            diffusion_k=significant(self.shape.diffusion_k),
            branches=tuple(branches),
        )


def significant(value: float) -> float:
    """Rounded, so that a cell file stays readable."""
    return float(f"{value:.4g}")

"""Levenberg-Marquardt training of one network: open loop, and then closed loop."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from bmsd.cell.interface import Array
from bmsd.filters.learned.network import (
    INPUTS,
    RATE_INPUT,
    SOC_INPUT,
    SOC_PER_C_STEP,
    UNITS,
    Layers,
)

HIDDEN_WEIGHTS = (INPUTS + 1) * UNITS
WEIGHTS = HIDDEN_WEIGHTS + UNITS + 1
SCORED_EVERY = 20
"""Neighbouring closed-loop errors are nearly equal, so few of them are needed."""
OPEN_LOOP_ROWS = 3000
OPEN_LOOP_EVALUATIONS = 30
OPEN_LOOP_DECAY = 1e-3
CLOSED_LOOP_DECAY = 1e-3


class Runs(NamedTuple):
    """Stretches of equal length, side by side: (steps, runs, ...)."""

    sensed: Array
    """The taps of current and voltage."""
    soc: Array
    """The reference after each step."""
    weight: Array
    """Of each step's error; 0 where a short stretch is padded."""
    start_soc: Array
    """(runs,): what the network is told at the start, which may be wrong."""


def train_open_loop(runs: Runs, random: np.random.Generator) -> Layers:
    """Learn one step at a time, with the reference fed back."""
    rate_c = np.diff(runs.soc, axis=0) / SOC_PER_C_STEP
    inputs = np.dstack([runs.sensed[2:], 2 * runs.soc[1:-1] - 1, rate_c[:-1]])
    rows = random.permutation(np.flatnonzero(runs.weight[2:]))[:OPEN_LOOP_ROWS]
    inputs, wanted = inputs.reshape(-1, INPUTS)[rows], rate_c[1:].ravel()[rows]
    scale = 1 / np.sqrt(len(rows))

    def errors(weights: Array) -> Array:
        layers = unpack(weights)
        return np.asarray(scale * (layers.rate_c(layers.units(inputs)) - wanted))

    def jacobian(weights: Array) -> Array:
        layers = unpack(weights)
        return np.asarray(scale * _rate_jacobian(layers, inputs, layers.units(inputs)))

    start = 0.2 * random.standard_normal(WEIGHTS)
    return _minimise(errors, jacobian, start, OPEN_LOOP_DECAY, OPEN_LOOP_EVALUATIONS)


def train_closed_loop(layers: Layers, runs: Runs, evaluations: int) -> Layers:
    """Learn whole stretches, with the network's own output fed back."""
    scored = slice(SCORED_EVERY - 1, None, SCORED_EVERY)
    scale = np.sqrt(runs.weight[scored] / runs.weight[scored].sum())

    # The optimiser asks for the Jacobian at the point that it has just evaluated.
    @lru_cache(maxsize=1)
    def trace(weights: bytes) -> Trace:
        return close_loop(unpack(np.frombuffer(weights)), runs)

    def errors(weights: Array) -> Array:
        return np.ravel(scale * (trace(weights.tobytes()).soc - runs.soc)[scored])

    def jacobian(weights: Array) -> Array:
        sensitivity = soc_jacobian(unpack(weights), trace(weights.tobytes()))
        return np.reshape(scale[..., None] * sensitivity, (-1, WEIGHTS))

    return _minimise(errors, jacobian, pack(layers), CLOSED_LOOP_DECAY, evaluations)


class Trace(NamedTuple):
    soc: Array
    inputs: Array
    units: Array


def close_loop(layers: Layers, runs: Runs) -> Trace:
    steps, count = runs.soc.shape
    inputs = np.dstack([runs.sensed, np.zeros((steps, count, 2))])
    trace = Trace(np.empty((steps, count)), inputs, np.empty((steps, count, UNITS)))
    soc, rate_c = runs.start_soc, runs.sensed[0, :, 1]
    for step, now in enumerate(inputs):
        now[:, SOC_INPUT], now[:, RATE_INPUT] = 2 * soc - 1, rate_c
        trace.units[step] = units = layers.units(now)
        rate_c = layers.rate_c(units)
        trace.soc[step] = soc = soc + rate_c * SOC_PER_C_STEP
    return trace


def soc_jacobian(layers: Layers, trace: Trace) -> Array:
    """Of each scored SOC with respect to the weights, carried forward through the feedback."""
    steps, count = trace.soc.shape
    of_soc, of_rate = np.zeros((2, count, WEIGHTS))
    kept = []
    for start in range(0, steps - SCORED_EVERY + 1, SCORED_EVERY):
        block = slice(start, start + SCORED_EVERY)
        direct = _rate_jacobian(layers, trace.inputs[block], trace.units[block])
        slopes = layers.slopes(trace.units[block])
        by_soc = 2 * slopes @ layers.hidden[SOC_INPUT, :, None]
        by_rate = slopes @ layers.hidden[RATE_INPUT, :, None]
        for step in range(SCORED_EVERY):
            of_rate = direct[step] + by_soc[step] * of_soc + by_rate[step] * of_rate
            of_soc = of_soc + of_rate * SOC_PER_C_STEP
        kept.append(of_soc)
    return np.array(kept)


def pack(layers: Layers) -> Array:
    return np.concatenate([layers.hidden.ravel(), layers.output])


def unpack(weights: Array) -> Layers:
    return Layers(weights[:HIDDEN_WEIGHTS].reshape(-1, UNITS), weights[HIDDEN_WEIGHTS:])


def _rate_jacobian(layers: Layers, inputs: Array, units: Array) -> Array:
    """Of the rate with respect to the weights, with the inputs held."""
    ones = np.ones((*units.shape[:-1], 1))
    biased = np.concatenate([inputs, ones], axis=-1)
    hidden = np.einsum("...i,...u->...iu", biased, layers.slopes(units))
    return np.concatenate([hidden.reshape(*units.shape[:-1], -1), units, ones], axis=-1)


def _minimise(
    errors: Callable[[Array], Array],
    jacobian: Callable[[Array], Array],
    start: Array,
    decay: float,
    evaluations: int,
) -> Layers:
    """Weight decay keeps the units smooth between and beyond the training data."""
    fit = least_squares(
        lambda weights: np.concatenate([errors(weights), decay * weights]),
        start,
        lambda weights: np.vstack([jacobian(weights), decay * np.eye(WEIGHTS)]),
        method="lm",
        x_scale=1.0,
        max_nfev=evaluations,
    )
    return unpack(fit.x)

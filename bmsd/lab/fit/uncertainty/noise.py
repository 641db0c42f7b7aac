"""Learns how far a cell's model can be trusted, from its errors on logs that it did not see.

The sizes of the error processes are those under which the errors are most likely.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import minimize

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.cell.noise import (
    ACTIVITY_S,
    SLOW_BRANCH_S,
    WINDOW_S,
    Noise,
    error_memory,
    lingering_load_v2,
    load_error_growth,
    rest_error_v,
)
from bmsd.cell.parameters import Cell, Chemistry
from bmsd.lab.fit.regression.residual import Residual
from bmsd.lab.fit.tracks.track import lag

MOST_RUNS, MOST_WINDOWS = 40, 80
LEAST_SPACING_SOC = 0.015
TAIL_DEGREES = 6.0
TYPICAL_SPREAD = 0.3
"""How far, as a logarithm, a size may stray from the typical one on little evidence."""
LEAST_VOLTAGE_V = 0.001
OWN_VOLTAGE_V, OWN_OHMIC, OWN_POLARISATION, OWN_CAPACITY = 0.001, 0.03, 0.05, 0.003
"""Errors that hold through a whole log. The filter has other states for them."""

# The error's sizes, in the order of `Noise`, and last those of the white remainder.
_TYPICAL = np.array([0.004, 0.004, 0.03, 0.08, 7.0, 0.012, 0.01, 0.001])
# The logs are of one cell on one rig, and cannot show how the next one differs.
_UNSEEN = np.array([0.0015, 0.003, 0.015, 0.035, 0.0, 0.006])


class _Windows(NamedTuple):
    """Means over some windows of one log."""

    error_v: Array
    soc: Array
    surface_soc: Array
    temperature_c: Array
    slope_v: Array
    ohmic_v: Array
    polarisation_v: Array
    activity_v: Array
    memory: Array
    """(process, window, window): the correlation of each error."""
    own_covariance: Array
    scatter_v: float


def learn_noise(cell: Cell, held_out: Sequence[Residual]) -> Noise:
    model = EscModel(cell)
    some = held_out[:: -(-len(held_out) // MOST_RUNS)]
    runs = [windows for run in some if (windows := _windows(model, run))]
    if not runs:
        return Noise()

    def misfit(strays: Array) -> float:
        sizes = _TYPICAL * np.exp(strays)
        doubt = 0.5 * float(strays @ strays) / TYPICAL_SPREAD**2
        return doubt + sum(_misfit(run, sizes) for run in runs)

    bounds = [(-3, 3)] * len(_TYPICAL)
    best = minimize(misfit, np.zeros(len(_TYPICAL)), bounds=bounds, options={"ftol": 1e-5})
    sizes = np.hypot((_TYPICAL * np.exp(best.x))[: len(_UNSEEN)], _UNSEEN)
    scatter_v = max(LEAST_VOLTAGE_V, float(np.median([run.scatter_v for run in runs])))
    values = (float(f"{size:.2g}") for size in (scatter_v, *sizes))
    return Noise(**dict(zip(Noise.model_fields, values, strict=True)))


def preset_noise(chemistry: Chemistry) -> Noise:
    """About how far the fitted cells of a chemistry lie apart: too few to learn more from."""
    if chemistry == "lfp":
        return Noise(
            slow_voltage_v=0.012,
            soc_shift=0.055,
            resistance_fraction=0.06,
            polarisation_fraction=0.5,
            near_empty_factor=7.0,
        )
    return Noise(
        slow_voltage_v=0.05,
        soc_shift=0.015,
        resistance_fraction=0.2,
        polarisation_fraction=0.5,
        near_empty_factor=15.0,
    )


def _misfit(run: _Windows, sizes: Array) -> float:
    """The negative log-likelihood, with Student's t for each innovation."""
    ocv_v, shift, ohmic, polarisation, near_empty, near_full_v, white, white_v = sizes
    growth = load_error_growth(near_empty, run.surface_soc, run.temperature_c)
    ohmic_v, polarisation_v = growth * run.ohmic_v, growth * run.polarisation_v
    each_v = np.array(
        [
            rest_error_v(ocv_v, near_full_v, run.soc),
            shift * run.slope_v,
            ohmic * ohmic_v,
            polarisation * polarisation_v,
            polarisation * growth * run.activity_v,
        ]
    )
    covariance = (each_v[:, :, None] * run.memory * each_v[:, None]).sum(axis=0)
    covariance += np.diag(white**2 * (ohmic_v**2 + polarisation_v**2) + white_v**2)
    root = cholesky(covariance + run.own_covariance, lower=True, check_finite=False)
    sigmas = solve_triangular(root, run.error_v, lower=True, check_finite=False)
    tails = 0.5 * (TAIL_DEGREES + 1) * np.log1p(sigmas**2 / TAIL_DEGREES)
    return float(np.sum(np.log(root.diagonal()) + tails))


def _windows(model: EscModel, run: Residual) -> _Windows | None:
    """Windows spread evenly over the charge moved; None if the log has none to use."""
    time_s = np.cumsum(run.dt_s)
    starts = np.flatnonzero(np.diff(time_s // WINDOW_S, prepend=-1))
    counts = np.diff(starts, append=len(time_s))
    moved_soc = np.abs(run.current_a) * run.dt_s / (3600 * model.cell.capacity_ah)
    travelled_soc = np.cumsum(moved_soc)

    usable = np.flatnonzero(np.logical_and.reduceat(run.used & (run.soc > 0), starts))
    if not len(usable):
        return None
    progress = travelled_soc[starts[usable]]
    spacing = max(LEAST_SPACING_SOC, np.ptp(progress) / MOST_WINDOWS)
    chosen = usable[np.flatnonzero(np.diff(progress // spacing, prepend=-1))]

    def mean(values: Array) -> Array:
        means: Array = np.add.reduceat(values, starts)[chosen] / counts[chosen]
        return means

    soc, error_v, temperature_c = mean(run.soc), mean(run.error_v), mean(run.temperature_c)
    branches_a = [mean(lag(run.dt_s / each, run.current_a)) for each in model.time_constants_s]
    states = np.column_stack([soc, *branches_a, np.zeros_like(soc)])
    drives = map(Drive, np.zeros_like(soc), mean(run.current_a), temperature_c)
    each = [_conditions(model, *pair) for pair in zip(states, drives, strict=True)]
    surface_soc, slope_v, polarisation_v = np.transpose(each)
    ohmic_v = mean(run.overpotential_v) - polarisation_v
    load_v2 = lingering_load_v2(ohmic_v**2, polarisation_v)
    activity_v = np.sqrt(lag(np.diff(mean(time_s), prepend=0) / ACTIVITY_S, load_v2, load_v2[0]))

    apart_s, apart_soc = (np.abs(x - x[:, None]) for x in (mean(time_s), mean(travelled_soc)))
    own_v = np.array(
        [
            np.full_like(soc, OWN_VOLTAGE_V),
            OWN_OHMIC * ohmic_v,
            OWN_POLARISATION * polarisation_v,
            OWN_CAPACITY * (1 - soc) * slope_v,
        ]
    )
    memory = np.moveaxis(error_memory(apart_s[..., None], apart_soc[..., None]), -1, 0).copy()
    scatter_v = float(np.median(np.sqrt(np.abs(mean(run.error_v**2) - error_v**2))))
    return _Windows(
        error_v,
        soc,
        surface_soc,
        temperature_c,
        slope_v,
        ohmic_v,
        polarisation_v,
        activity_v,
        memory,
        own_v.T @ own_v,
        scatter_v,
    )


def _conditions(model: EscModel, state: Array, drive: Drive) -> tuple[float, float, float]:
    """The surface's SOC, the voltage's slope over SOC, and the polarisation."""
    probes = np.tile(state, (3, 1))
    probes[:, 0] += 0.0, -LEAST_SPACING_SOC, LEAST_SPACING_SOC
    values, inputs = model.elements(probes, drive)
    here_v, below_v, above_v = values * inputs
    return (
        float(state @ model.to_surface(drive.temperature_c)),
        float(np.sum(above_v - below_v)) / (2 * LEAST_SPACING_SOC),
        float(here_v[1 : len(state) - 1] @ (model.time_constants_s >= SLOW_BRANCH_S)),
    )

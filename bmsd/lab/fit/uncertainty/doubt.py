"""What the logs leave open, as a floor under the noise levels.

Held-out errors show only what the logs contain. One drive cycle, say, predicts itself well, but
cannot tell the OCV from slow polarisation, and so says little about a charge or a long rest.
"""

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.noise import SLOW_BRANCH_S, Noise
from bmsd.lab.fit.regression.design import Model, Points
from bmsd.lab.fit.regression.problem import Problem
from bmsd.lab.fit.tracks.track import holds_a_charge

PROBES, PROBE_C = 20, 0.5
UNCANCELLED_AT_REST, UNCANCELLED_UNDER_LOAD = 0.75, 0.25
"""Shares of each σ. The filter takes the errors as independent, but in use they partly cancel."""
UNCHARGED_NEAR_EMPTY_FACTOR = 25.0
"""Near empty, a charge meets far less resistance than a discharge does."""


def with_doubt(noise: Noise, problem: Problem, model: Model) -> Noise:
    """Raises each level that lies below the fit's own σ, over the SOC that the logs cover."""
    is_slow = np.array([each.time_constant_s >= SLOW_BRANCH_S for each in model.shape.elements])
    rest = _probes(problem, model, np.zeros(len(is_slow)))
    sigmas = {"slow_voltage_v": UNCANCELLED_AT_REST * problem.sigma_v(rest)}
    for key, is_loaded in ("resistance_fraction", ~is_slow), ("polarisation_fraction", is_slow):
        load = _probes(problem, model, PROBE_C * is_loaded) - rest
        sigma_v = problem.sigma_v(load)
        size_v = max(sigma_v, float(np.abs(load @ model.parameters).mean()))
        sigmas[key] = UNCANCELLED_UNDER_LOAD * sigma_v / size_v
    if not holds_a_charge(problem.tracks):
        sigmas["near_empty_factor"] = UNCHARGED_NEAR_EMPTY_FACTOR
    floors = {key: float(f"{sigma:.2g}") for key, sigma in sigmas.items()}
    return noise.model_copy(update={key: max(getattr(noise, key), floors[key]) for key in floors})


def _probes(problem: Problem, model: Model, c_rates: Array) -> Array:
    """(probe, parameter): the voltage along the curve, by turns on charge and on discharge."""
    covered = np.quantile(problem.points.soc, [0.02, 0.98]).clip(1 - 0.9 * model.layout.depth)
    soc, side = np.linspace(covered[0], covered[1], PROBES), np.resize([-1.0, 1.0], PROBES)
    usual_c = np.full(PROBES, np.median(problem.points.temperature_c))
    sign = side * (model.parameters[model.layout.instant_hysteresis] > 0)
    points = Points(soc, usual_c, side, sign, np.outer(side, c_rates), np.zeros(PROBES))
    # With depletion, a load would bring in the doubt of the OCV a second time.
    elements = tuple(element._replace(depletion=0.0) for element in model.shape.elements)
    columns, values = model.layout.rows(points, model.shape._replace(elements=elements))
    matrix = np.zeros((PROBES, len(model.parameters)))
    np.put_along_axis(matrix, columns, values, axis=1)
    return matrix

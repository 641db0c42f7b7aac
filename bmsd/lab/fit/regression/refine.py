"""Gauss-Newton steps on the shape, with the tables solved for at each step (variable projection).

The same steps correct logs that miscounted.
"""

from dataclasses import replace

import numpy as np

from bmsd.cell.interface import Array
from bmsd.lab.fit.regression.design import Model
from bmsd.lab.fit.regression.problem import EVIDENCE, Problem
from bmsd.lab.fit.tracks.miscount import find_count_errors
from bmsd.lab.fit.tracks.track import Track

ROUNDS = 8
_NUDGE, _SOC_NUDGE = 0.02, 0.002


def refine(problem: Problem) -> tuple[Model, list[Track]]:
    """The best model, and the tracks with their counts corrected."""
    typical, counted = problem.shape, problem.points.soc
    count_errors = find_count_errors(problem.tracks, problem.capacity_ah)
    basis = np.zeros((len(counted), len(count_errors)))
    for column, (index, error) in enumerate(count_errors):
        basis[problem.track_of == index, column] = error[problem.steps[index]]
    size = len(typical.free())
    spread = np.append(typical.spread(), np.ones(len(count_errors)))

    # A place is a distance from the typical, in spreads.
    def move(place: Array) -> Model:
        shift = place * spread
        shape = typical.with_free(typical.free() + shift[:size])
        problem.reshape(shape, counted + basis @ shift[size:])
        return problem.solve()

    def cost(model: Model, place: Array) -> float:
        return problem.cost(model) + EVIDENCE * float(place @ place)

    place = np.zeros(len(spread))
    model = problem.solve()
    for _ in range(ROUNDS):
        problem.reweigh(model)
        model = problem.solve()
        matrix, vector = problem.reduced(model, _jacobian(problem, model, basis) * spread)
        step = np.linalg.solve(matrix + EVIDENCE * np.eye(len(place)), vector - EVIDENCE * place)
        step = np.clip(place + step / max(1.0, np.abs(step).max()), -3, 3) - place
        before = cost(model, place)
        for trial in (place + step, place + step / 3, place):
            if cost(model := move(trial), trial) < before:
                break
        moved, place = np.abs(trial - place).max(), trial
        if moved < 0.03:
            break

    tracks = list(problem.tracks)
    for (index, error), share in zip(count_errors, (place * spread)[size:], strict=True):
        tracks[index] = replace(tracks[index], soc=tracks[index].soc + share * error)
    return model, tracks


def _jacobian(problem: Problem, model: Model, basis: Array) -> Array:
    """Of the voltage, with the tables held: a column for each free value and count error."""
    points, free = problem.points, model.shape.free()
    voltage_v, columns = model.voltage_v(points), []
    for nudge in _NUDGE * np.eye(len(free)):
        shape = model.shape.with_free(free + nudge)
        nudged = points._replace(hysteresis=problem.hysteresis(shape)) if nudge[0] else points
        columns.append((model._replace(shape=shape).voltage_v(nudged) - voltage_v) / _NUDGE)
    higher_v = model.voltage_v(points._replace(soc=points.soc + _SOC_NUDGE))
    return np.column_stack([*columns, basis * ((higher_v - voltage_v) / _SOC_NUDGE)[:, None]])

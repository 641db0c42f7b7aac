"""Gauss-Newton steps on the shape, with the tables solved for at each step (variable projection).

The same steps correct the count of slow tests and long logs. At C/20, a few milliamperes of sensor
offset are several percent of the charge, and such tests often come from a sister cell. Left as they
are, the fit would explain the difference by hysteresis and slow polarisation.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bmsd.cell.interface import Array
from bmsd.lab.fit.design import Model
from bmsd.lab.fit.problem import Problem
from bmsd.lab.fit.track import Track, activity_c

ROUNDS = 8
EVIDENCE = 0.01
"""A value one spread from the typical one costs this, in V²·s."""
SLOW_C = 0.15
COUNT_SPREAD, OFFSET_SPREAD_C = 0.05, 0.001
FULL_SOC = 0.995
WORTH_A_NOTE = 0.025
_NUDGE, _SOC_NUDGE = 0.02, 0.002


def refine(problem: Problem) -> tuple[Model, list[Track], list[str]]:
    """The best model, the tracks with their counts corrected, and notes for the user."""
    typical, counted = problem.shape, problem.points.soc
    slips = _slips(problem.tracks, problem.capacity_ah)
    basis = np.zeros((len(counted), len(slips)))
    for column, (index, slip) in enumerate(slips):
        basis[problem.track_of == index, column] = slip[problem.steps[index]]
    size = len(typical.free())
    spread = np.append(typical.spread(), np.ones(len(slips)))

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

    tracks, notes = list(problem.tracks), []
    for (index, slip), share in zip(slips, (place * spread)[size:], strict=True):
        tracks[index] = replace(tracks[index], soc=tracks[index].soc + share * slip)
    for old, new in zip(problem.tracks, tracks, strict=True):
        if (most := np.abs(new.soc - old.soc).max()) > WORTH_A_NOTE:
            notes.append(
                f"{old.name}: its count disagrees with the voltages; moved its SOC "
                f"by up to {100 * most:.0f} points"
            )
    return model, tracks, notes


def _jacobian(problem: Problem, model: Model, basis: Array) -> Array:
    """Of the voltage, with the tables held: a column for each free value and each slip."""
    points, free = problem.points, model.shape.free()
    voltage_v, columns = model.voltage_v(points), []
    for nudge in _NUDGE * np.eye(len(free)):
        shape = model.shape.with_free(free + nudge)
        nudged = points._replace(hysteresis=problem.hysteresis(shape)) if nudge[0] else points
        columns.append((model._replace(shape=shape).voltage_v(nudged) - voltage_v) / _NUDGE)
    higher_v = model.voltage_v(points._replace(soc=points.soc + _SOC_NUDGE))
    return np.column_stack([*columns, basis * ((higher_v - voltage_v) / _SOC_NUDGE)[:, None]])


def _slips(tracks: Sequence[Track], capacity_ah: float) -> list[tuple[int, Array]]:
    """The ways in which logs may have miscounted: a track, and one spread of its SOC."""
    slow = {
        index: track
        for index, track in enumerate(tracks)
        if activity_c(track, capacity_ah).max() < SLOW_C and np.ptp(track.soc) > 0.5
    }
    # Some log must keep its count, or the fit would stretch all of them to the typical curve.
    working = any(track.soc.min() < 0.5 for i, track in enumerate(tracks) if i not in slow)
    charges = {index for index, track in slow.items() if track.soc[0] < 0.5}
    slips = []
    for index, track in enumerate(tracks):
        if index not in slow:
            slips += [(index, OFFSET_SPREAD_C * hours) for hours in _loose_hours(track)]
            continue
        slips += [(index, COUNT_SPREAD * leg) for leg in _loose_legs(track.soc)]
        if working or (index in charges and len(charges) < len(slow)):
            slips.append((index, COUNT_SPREAD * (1 - track.soc)))
    return slips


def _loose_legs(soc: Array) -> Iterator[Array]:
    """A leg that lies beyond the lowest point and stops short of full has nothing to pin it."""
    lowest = int(soc.argmin())
    for leg in (slice(lowest, None), slice(lowest, None, -1)):
        if soc[lowest] + 0.2 < soc[leg].max() < FULL_SOC < soc.max():
            rise = np.zeros(len(soc))
            rise[leg] = soc[leg] - soc[lowest]
            yield rise


def _loose_hours(track: Track) -> Iterator[Array]:
    """The time beyond the first and the last full charge, where days of cycling show an offset."""
    hours = track.active_s / 3600
    pinned = hours[track.soc > FULL_SOC] if track.soc.max() > FULL_SOC else hours[:1]
    loose = hours - hours.clip(pinned[0], pinned[-1])
    soc = track.soc[loose != 0]
    if np.ptp(loose) > 24 and np.abs(np.diff(soc)).sum() > 3 * np.ptp(soc):
        yield loose

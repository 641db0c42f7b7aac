"""Brings logs from different days, rooms and sister cells onto one cell."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import median_low

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import REFERENCE_C
from bmsd.cell.tables import KELVIN, MODEL_RANGE_C
from bmsd.lab.fit.problem import Problem, is_dynamic
from bmsd.lab.fit.track import Track, lag, step_resistance_ohm

STEP_ACTIVATION_K = 1800.0
"""Typical of the resistance that a jump in current shows."""
SAME_TEMPERATURE_K = 5.0
SLOW_C = 0.15
SAME_CAPACITY = 0.025


def guess_temperatures(
    tracks: Sequence[Track], capacity_ah: float
) -> tuple[list[Track], list[str]]:
    """Among logs with no temperature, one with another resistance was colder or warmer."""
    ohm = {
        index: step_resistance_ohm(track, capacity_ah)
        for index, track in enumerate(tracks)
        if not track.has_temperature and is_dynamic(track, capacity_ah)
    }
    step_s = {index: float(np.median(tracks[index].dt_s)) for index in ohm}
    result, notes = list(tracks), []
    for index, track in enumerate(tracks):
        if track.has_temperature:
            continue
        guess_c = REFERENCE_C
        if ohm.get(index):
            # The resistance that a log shows also depends on how often it samples.
            alike = [ohm[i] for i in ohm if ohm[i] and 0.5 < step_s[i] / step_s[index] < 2]
            shift = np.log(ohm[index] / median_low(alike)) / STEP_ACTIVATION_K
            inverse_k = max(1 / (REFERENCE_C + KELVIN) + shift, 1e-3)
            guess_c = float(np.clip(round(1 / inverse_k - KELVIN), *MODEL_RANGE_C))
        if abs(guess_c - REFERENCE_C) < SAME_TEMPERATURE_K:
            notes.append(f"{track.name}: no temperature; took 25 °C (see --temperature-c)")
        else:
            result[index] = replace(track, temperature_c=np.full(len(track.soc), guess_c))
            notes.append(
                f"{track.name}: no temperature; its resistance, against the other logs', "
                f"suggests {guess_c:g} °C (see --temperature-c)"
            )
    return result, notes


def align_slow_tests(problem: Problem) -> tuple[list[Track], list[str]]:
    """Stretch a slow OCV test to the capacity that the logs under load show.

    Such a test is often made on a sister cell, or at another age. Left as it is, the fit would
    explain the difference by hysteresis and slow polarisation.
    """
    tracks, notes = list(problem.tracks), []
    slow = [index for index, track in enumerate(tracks) if _is_slow(track, problem.capacity_ah)]
    working_soc = problem.points.soc[~np.isin(problem.track_of, slow)]
    # Only the knee near empty shows a capacity clearly.
    if not slow or not len(working_soc) or working_soc.min() > 0.1:
        return tracks, notes
    parameters = problem.solve(without=slow)
    for index in slow:
        size = _best_size(problem, parameters, index)
        if abs(size - 1) > SAME_CAPACITY:
            track = tracks[index]
            tracks[index] = replace(
                track, soc=1 - (1 - track.soc) / size, current_a=track.current_a / size
            )
            notes.append(
                f"{track.name}: shows {size:.0%} of the other logs' capacity; scaled to match them"
            )
    return tracks, notes


def _is_slow(track: Track, capacity_ah: float) -> bool:
    busy_c = lag(track.dt_s / 200, np.abs(track.current_a) / capacity_ah)
    return bool(busy_c.max() < SLOW_C and track.soc.min() < 0.15)


def _best_size(problem: Problem, parameters: Array, index: int) -> float:
    points = problem.points.take(np.flatnonzero(problem.track_of == index))
    points = points.take(np.flatnonzero(points.c_rates[:, 0] < 0))
    sizes, spreads = np.arange(0.85, 1.151, 0.005), []
    if len(points.soc) < 20:
        return 1.0
    for size in sizes:
        trial = points._replace(soc=1 - (1 - points.soc) / size)
        error_v = trial.voltage_v - problem.layout.rows(trial, problem.shape).times(parameters)
        # Logs under load leave the level of the OCV open, so only the shape counts.
        spreads.append(np.minimum(np.abs(error_v - np.median(error_v)), 0.05).mean())
    return float(sizes[np.argmin(spreads)])

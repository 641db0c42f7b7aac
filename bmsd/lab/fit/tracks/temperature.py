"""Temperatures for logs that have none."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise
from statistics import median_low

import numpy as np

from bmsd.cell.parameters import REFERENCE_C
from bmsd.cell.tables import KELVIN, MODEL_RANGE_C
from bmsd.lab.fit.tracks.track import Track, is_dynamic, step_resistance_ohm

STEP_ACTIVATION_K = 2200.0
"""Typical of the resistance that a jump in current shows."""
SAME_TEMPERATURE_K = 6.0
MIN_JUMPS = 50


def guess_temperatures(
    tracks: Sequence[Track], capacity_ah: float
) -> tuple[list[Track], list[str]]:
    """Among logs with no temperature, one with another resistance was colder or warmer.

    Each stretch between gaps is judged alone: a cold test is often recharged in the warm.
    """
    stretches = [
        (index, steps, float(np.median(part.dt_s)), ohm)
        for index, track in enumerate(tracks)
        if not track.has_temperature
        for steps in _between_gaps(track)
        if is_dynamic(part := track.part(steps), capacity_ah, MIN_JUMPS)
        and np.ptp(part.soc) > 0.3
        and (ohm := step_resistance_ohm(part, capacity_ah))
    ]
    guesses_c = [track.temperature_c.copy() for track in tracks]
    for index, steps, step_s, ohm in stretches:
        # The resistance that a log shows also depends on how often it samples.
        alike = (other for _, _, other_s, other in stretches if 0.5 < other_s / step_s < 2)
        shift = np.log(ohm / median_low(alike)) / STEP_ACTIVATION_K
        guess_c = 1 / max(1 / (REFERENCE_C + KELVIN) + shift, 1e-3) - KELVIN
        if abs(guess_c - REFERENCE_C) > SAME_TEMPERATURE_K:
            guesses_c[index][steps] = np.clip(round(guess_c), *MODEL_RANGE_C)

    result, notes = [], []
    for track, guess_c in zip(tracks, guesses_c, strict=True):
        result.append(replace(track, temperature_c=guess_c))
        if not track.has_temperature:
            took = " and ".join(f"{each:g}" for each in np.unique(guess_c))
            why = "" if (guess_c == REFERENCE_C).all() else ", by its resistance beside the others'"
            notes.append(f"{track.name}: no temperature; took {took} °C{why} (see --temperature-c)")
    return result, notes


def _between_gaps(track: Track) -> list[slice]:
    cuts = np.unique([0, *np.flatnonzero(track.after_gap), len(track.soc)]).tolist()
    return [slice(start, end) for start, end in pairwise(cuts)]

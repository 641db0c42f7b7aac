"""The conditions that the logs cover. Beyond them, the model is trusted less."""

from collections.abc import Callable, Sequence

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.noise import WINDOW_S
from bmsd.cell.parameters import Coverage
from bmsd.lab.fit.tracks.track import Track

SUSTAINED_SHARE_OF_CHARGE = 0.9
"""A few heavy minutes do not teach the fit how the cell bears a heavy load."""


def find_coverage(tracks: Sequence[Track], capacity_ah: float) -> Coverage:
    def extent(values_of: Callable[[Track], Array], digits: int) -> tuple[float, float]:
        values = np.concatenate([values_of(track) for track in tracks])
        return round(float(values.min()), digits) + 0.0, round(float(values.max()), digits) + 0.0

    loads_a, charges_as = np.hstack([_minutes(track) for track in tracks])
    sustained_a = np.quantile(
        loads_a, SUSTAINED_SHARE_OF_CHARGE, weights=charges_as, method="inverted_cdf"
    )
    return Coverage(
        soc=extent(lambda track: track.soc.clip(0, 1), 2),
        temperature_c=extent(lambda track: track.temperature_c, 0),
        c_rate=extent(lambda track: track.current_a / capacity_ah, 2),
        sustained_c_rate=round(float(sustained_a) / capacity_ah, 2),
    )


def _minutes(track: Track) -> Array:
    """(2, minutes): the root mean square of the current, and the charge that passed."""
    starts = np.flatnonzero(np.diff(track.time_s // WINDOW_S, prepend=-1))
    duration_s, charge_as, square_a2s = (
        np.add.reduceat(np.abs(track.current_a) ** power * track.dt_s * track.used, starts)
        for power in range(3)
    )
    return np.array([np.sqrt(square_a2s / np.maximum(duration_s, 1e-9)), charge_as])

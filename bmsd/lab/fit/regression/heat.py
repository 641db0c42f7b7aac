"""The thermal model, from how the cell warmed in its logs."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.thermal import Thermal
from bmsd.lab.fit.regression.design import significant
from bmsd.lab.fit.regression.residual import Residual
from bmsd.lab.fit.tracks.track import Track, lag, step_resistance_ohm

TIME_CONSTANTS_S = np.geomspace(60, 30_000, 37)
MIN_WARMING_K = 0.3
"""The RMS warming below which a fit would only describe the sensor or the room."""


def fit_thermal(runs: Sequence[Residual]) -> Thermal | None:
    """None where the logs show too little. Each log has its own, constant, air temperature."""
    logs = [_in_blocks(run) for run in runs]
    if not logs:
        return None
    trials = []
    for time_constant_s in TIME_CONSTANTS_S:
        heat_w, rise_k = np.vstack([_response(*log, time_constant_s) for log in logs]).T
        k_per_w = heat_w @ rise_k / max(heat_w @ heat_w, 1e-12)
        left_k = np.std(rise_k - k_per_w * heat_w)
        trials.append((left_k, np.std(k_per_w * heat_w), k_per_w, time_constant_s))
    left_k, explained_k, k_per_w, time_constant_s = min(trials)
    if k_per_w <= 0 or explained_k < max(MIN_WARMING_K, left_k):
        return None
    return Thermal(
        heat_capacity_j_per_k=significant(time_constant_s / k_per_w),
        resistance_k_per_w=significant(k_per_w),
    )


def _in_blocks(run: Residual) -> tuple[Array, Array, Array]:
    """Duration, loss and last temperature of blocks of ten steps, from the first load on."""
    loss_w = run.current_a * (run.overpotential_v + run.error_v)
    # Before that, a chamber may still be on its way to another temperature.
    first = int(np.argmax(loss_w > 0.01 * loss_w.max()))
    starts = np.arange(first, len(loss_w), 10)
    dt_s = np.add.reduceat(run.dt_s, starts)
    lasts = np.append(starts[1:], len(loss_w)) - 1
    return dt_s, np.add.reduceat(loss_w * run.dt_s, starts) / dt_s, run.temperature_c[lasts]


def _response(dt_s: Array, loss_w: Array, temperature_c: Array, time_constant_s: float) -> Array:
    """Lagged loss and temperature, less the air's level and the cell's first approach to it."""
    basis = np.column_stack([np.ones(len(dt_s)), np.exp(-dt_s.cumsum() / time_constant_s)])
    both = np.column_stack([lag(dt_s / time_constant_s, loss_w), temperature_c])
    left: Array = both - basis @ np.linalg.lstsq(basis, both)[0]
    return left


def warmed(track: Track, capacity_ah: float) -> Track:
    """A track whose sensor read the air, with the temperature of a typical cell in that air."""
    thermal = Thermal.typical(capacity_ah)
    loss_w = track.current_a**2 * step_resistance_ohm(track, capacity_ah)
    settled_c = track.temperature_c + thermal.resistance_k_per_w * loss_w
    time_constant_s = thermal.heat_capacity_j_per_k * thermal.resistance_k_per_w
    cell_c = lag(track.dt_s / time_constant_s, settled_c, track.temperature_c[0])
    return replace(track, temperature_c=cell_c)

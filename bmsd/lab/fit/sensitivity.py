"""One factor at a time: how far an error in each parameter moves the EKF's SOC.

Imran, Li and Flaih (2020), equations 25 and 26. Their one RC pair stands for all of ours.
"""

from collections.abc import Callable

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import Branch, Cell
from bmsd.filters.registry import find_filter
from bmsd.lab.fit.fitting import Fit
from bmsd.lab.fit.tracks.track import is_dynamic
from bmsd.lab.referenced import Referenced, run_filter

FACTORS = 1 + 0.025 * np.delete(np.arange(-10, 11), 10)
"""The paper's cases, less the reference itself."""
STEPS = 1000


def _scaled(cell: Cell, *, lagging: bool, ohm: float, time_constant: float) -> Cell:
    def scale(branch: Branch) -> Branch:
        if bool(branch.time_constant_s) != lagging:
            return branch
        changes = {
            "ohm": tuple(tuple(ohm * value for value in row) for row in branch.ohm),
            "time_constant_s": time_constant * branch.time_constant_s,
        }
        return branch.model_copy(update=changes)

    branches = tuple(map(scale, cell.resistance.branches))
    resistance = cell.resistance.model_copy(update={"branches": branches})
    return cell.model_copy(update={"resistance": resistance})


PARAMETERS: dict[str, Callable[[Cell, float], Cell]] = {
    "R0, series resistance": lambda cell, k: _scaled(cell, lagging=False, ohm=k, time_constant=1),
    "R1, RC resistances": lambda cell, k: _scaled(cell, lagging=True, ohm=k, time_constant=k),
    "C, RC capacitances": lambda cell, k: _scaled(cell, lagging=True, ohm=1, time_constant=k),
    "Rself, self-discharge": lambda cell, k: cell.model_copy(
        update={"self_discharge_per_month": cell.self_discharge_per_month / k}
    ),
}


def typical_log(fit: Fit) -> tuple[str, Referenced]:
    """A deep discharge near 25 °C, as like real use as the logs offer."""
    track = max(
        fit.tracks,
        key=lambda track: (
            bool(track.used.all()),
            is_dynamic(track, fit.cell.capacity_ah),
            np.ptp(track.soc) - abs(track.temperature_c.mean() - 25) / 50,
        ),
    )
    log = Referenced(track.dt_s, track.current_a, track.voltage_v, track.temperature_c, track.soc)
    return track.name, log.resampled(max(1.0, track.dt_s[1:].sum() / STEPS))


def sensitivities(cell: Cell, log: Referenced) -> dict[str, float]:
    """For each parameter, the mean shift of the SOC in points, summed over the cases."""

    def estimate(cell: Cell) -> Array:
        ekf = find_filter("ekf")().create(cell)
        return np.array([ekf.state[0, 0] for _ in run_filter(ekf, log, min(1.0, log.soc[0]))])

    reference = estimate(cell)
    return {
        name: 100 * sum(float(np.abs(estimate(vary(cell, k)) - reference).mean()) for k in FACTORS)
        for name, vary in PARAMETERS.items()
    }

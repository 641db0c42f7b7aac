"""What the filter has learned, as a cell."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from bmsd.cell.curve import warped
from bmsd.cell.interface import Array
from bmsd.cell.noise import SLOW_BRANCH_S
from bmsd.cell.parameters import Branch, Cell
from bmsd.cell.tables import MIN_OCV_SLOPE_V
from bmsd.filters.augmented import states
from bmsd.filters.augmented.voltage import PRESET_ERROR_SHARE, SLOW_OHM_AH


def learned_cell(cell: Cell, state: Array) -> Cell:
    """The cell for which the states of curve, hysteresis, resistance and capacity would be 0."""
    soc, scale = np.array(cell.ocv.soc), (1 + state).tolist()
    voltage_v = np.interp(soc, states.KNOTS_SOC, state[states.CURVE]) + cell.ocv.voltage_v
    ramp_v = MIN_OCV_SLOPE_V * soc
    voltage_v = np.maximum.accumulate(voltage_v - ramp_v) + ramp_v + state[states.VOLTAGE_OFFSET]
    values = cell.model_dump(exclude_none=True)
    values["ocv"].pop("instant_hysteresis_v", None)
    values["ocv"]["voltage_v"] = voltage_v.round(6).tolist()
    values["ocv"]["hysteresis_v"] = _times(cell.ocv.hysteresis_v, scale[states.HYSTERESIS_SCALE])
    branches = list(values["resistance"]["branches"])
    for branch in branches:
        is_slow = branch["time_constant_s"] >= SLOW_BRANCH_S
        branch["ohm"] = _times(
            branch["ohm"], scale[states.POLARISATION if is_slow else states.OHMIC]
        )
        branch["depletion_soc_per_a"] *= scale[states.DEPLETION]
    if (slow_ohm := SLOW_OHM_AH / cell.capacity_ah * state.item(states.SLOW)) > 0:
        slowest_s = max(branch["time_constant_s"] for branch in branches)
        ohm = _times(np.ones_like(branches[0]["ohm"]), slow_ohm)
        branches.append(Branch(time_constant_s=slowest_s, activation_k=0, ohm=ohm))
    values["resistance"]["branches"] = branches
    for key in ("slow_voltage_v", "soc_shift", "polarisation_fraction") if cell.preset else ():
        values["noise"][key] = round(values["noise"][key] * PRESET_ERROR_SHARE, 6)
    values |= {"preset": False, "capacity_ah": round(cell.capacity_ah / scale[states.GAIN], 4)}
    return warped(Cell.model_validate(values), state.item(states.WARP))


def _times(values: ArrayLike, factor: float) -> Any:
    """As nested lists, with no more digits than are worth reading."""
    return np.vectorize(lambda value: float(f"{value * factor:.4g}"), [float])(values).tolist()

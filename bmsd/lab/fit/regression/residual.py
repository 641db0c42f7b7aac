"""What a model leaves unexplained in a log."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.interface import Array

SCORED_SOC = 0.2
LONGEST_STEP_S = 60.0
"""No sample stands for more time than this."""


@dataclass(frozen=True)
class Residual:
    """One log, in steps of a second or more, with the model run open loop on the counted SOC."""

    name: str
    dt_s: Array
    current_a: Array
    temperature_c: Array
    soc: Array
    voltage_v: Array
    error_v: Array
    """Measured less modelled."""
    overpotential_v: Array
    used: NDArray[np.bool_]
    """False where the state is unknown, as just after a gap."""


def rms_error_v(run: Residual, above_soc: float = SCORED_SOC) -> float | None:
    """Over time; None where the log has nothing above that SOC."""
    weight = np.minimum(run.dt_s, LONGEST_STEP_S) * (run.used & (run.soc > above_soc))
    return float(np.sqrt(np.average(run.error_v**2, weights=weight))) if weight.any() else None

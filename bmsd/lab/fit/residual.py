"""What a model leaves unexplained in a log."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.interface import Array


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
    ocv_slope_v: Array
    used: NDArray[np.bool_]
    """False where the state is unknown, as just after a gap."""

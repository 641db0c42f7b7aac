"""The rival: the counter of a shunt monitor."""

from itertools import accumulate

import numpy as np

from bmsd.bench.field.banks.design import Floats
from bmsd.bench.field.batteries import ServiceLog

START_SOC = 0.5
FULL_CELL_V = {"lfp": 3.43, "nmc": 4.17}
FULL_V_PER_C = 0.3
# Over a shorter gap the mean of the currents at its ends is a better guess than none.
LONGEST_BRIDGED_S = 1800.0


def count(log: ServiceLog) -> Floats:
    """Starts at 50%, counts against the nameplate, and reads 100% at a full cell's voltage."""
    rate_c = log.current_a / log.nameplate_ah
    step_s = np.diff(log.time_s, prepend=log.time_s[0])
    step_s[step_s > LONGEST_BRIDGED_S] = 0
    change = (rate_c + np.roll(rate_c, 1)) / 2 * step_s / 3600
    full_v = FULL_CELL_V[log.preset] + FULL_V_PER_C * np.maximum(rate_c, 0)
    change[log.voltage_v / log.series >= full_v] = np.inf
    socs = accumulate(change.tolist(), _add_within_range, initial=START_SOC)
    return np.fromiter(socs, dtype=float)[1:]


def _add_within_range(soc: float, change: float) -> float:
    return min(max(soc + change, 0.0), 1.0)

"""A cycler's own count of charge, as one net figure through its resets."""

import numpy as np

from bmsd.logs.blocks import Block
from bmsd.logs.log import Floats

_RESET_SHARE = 0.01


def net_counter_ah(log: Block) -> Floats | None:
    """From 0 at the first row, and rising on charge whatever the log's own sign."""
    logged_ah = log["current"][1:] * np.diff(log["time"]) / 3600 * ~log["gap"][1:]
    if "net" in log:
        change_ah = np.diff(log["net"])
        # Only a jump to nothing is a reset: any other is charge that the log left out.
        reset = np.abs(log["net"][1:]) <= np.abs(logged_ah) * 1.5 + _RESET_SHARE * np.abs(change_ah)
        reset &= np.abs(change_ah) > 3 * np.abs(logged_ah)
        change_ah[reset] = np.nan
    elif "charged" in log and "discharged" in log:
        change_ah = _rise(np.abs(log["charged"])) - _rise(np.abs(log["discharged"]))
    else:
        return None
    change_ah[log["join"][1:]] = 0.0
    counted = np.isfinite(change_ah)
    if not np.any(change_ah[counted]):
        return None
    agreement = np.sign(change_ah[counted]) @ logged_ah[counted]
    # A counter that rises on charge and discharge alike counts throughput.
    if abs(agreement) < 0.5 * np.abs(logged_ah[counted][change_ah[counted] != 0]).sum():
        return None
    change_ah = np.where(counted, change_ah * (-1.0 if agreement < 0 else 1.0), logged_ah)
    return np.append(0.0, np.cumsum(change_ah))


def _rise(counter_ah: Floats) -> Floats:
    """A counter that fell by half was reset, and has counted from 0."""
    return np.where(counter_ah[1:] < 0.5 * counter_ah[:-1], counter_ah[1:], np.diff(counter_ah))

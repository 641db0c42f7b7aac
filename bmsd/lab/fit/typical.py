"""What is typical of a chemistry: the fit's fallback wherever the logs say nothing."""

from typing import NamedTuple

from bmsd.cell.parameters import Chemistry

SELF_DISCHARGE_PER_MONTH = 0.01


class Typical(NamedTuple):
    max_v: float
    highest_max_v: float
    """No inferred limit lies above this."""
    lowest_max_v: float
    """A charge that is held below this voltage does not fill the cell."""
    min_v: float
    lowest_min_v: float
    """No inferred limit lies below this."""
    hysteresis_v: float
    soc: tuple[float, ...]
    ocv_v: tuple[float, ...]


TYPICAL: dict[Chemistry, Typical] = {
    "lfp": Typical(
        max_v=3.6,
        highest_max_v=3.65,
        lowest_max_v=3.45,
        min_v=2.5,
        lowest_min_v=2.0,
        hysteresis_v=0.015,
        soc=(-0.1, 0.0, 0.02, 0.05, 0.1, 0.3, 0.95, 0.98, 1.0, 1.05),
        ocv_v=(1.5, 2.5, 2.9, 3.1, 3.2, 3.28, 3.34, 3.36, 3.5, 4.0),
    ),
    "nmc": Typical(
        max_v=4.2,
        highest_max_v=4.45,
        lowest_max_v=4.1,
        min_v=3.0,
        lowest_min_v=2.5,
        hysteresis_v=0.005,
        soc=(-0.1, 0.0, 0.05, 0.1, 0.2, 0.5, 1.0, 1.05),
        ocv_v=(2.3, 3.0, 3.3, 3.4, 3.52, 3.7, 4.18, 4.28),
    ),
}

"""The SOC of cells in series, from the SOC of each."""

from typing import NamedTuple

from bmsd.cell.interface import Array


class PackSoc(NamedTuple):
    soc: float
    sigma: float
    weakest_cell: int
    """The cell that is empty first."""
    fullest_cell: int
    """The cell that is full first."""
    capacity_ah: float
    """The charge between those two events."""


def pack_soc(socs: Array, sigmas: Array, capacities_ah: Array) -> PackSoc:
    """0 when one cell is empty and 1 when one is full."""
    held_ah = socs * capacities_ah
    room_ah = capacities_ah - held_ah
    weakest, fullest = int(held_ah.argmin()), int(room_ah.argmin())
    usable_ah = float(held_ah[weakest] + room_ah[fullest])
    if usable_ah <= 0:
        return PackSoc(0.0, float(sigmas[weakest]), weakest, fullest, 0.0)
    soc = float(held_ah[weakest]) / usable_ah
    # The cells share a sensor and a model, so their errors add rather than average out.
    sigma_ah = (1 - soc) * sigmas[weakest] * capacities_ah[weakest]
    sigma_ah += soc * sigmas[fullest] * capacities_ah[fullest]
    return PackSoc(soc, min(float(sigma_ah) / usable_ah, 0.5), weakest, fullest, usable_ah)

"""The bank's SOC: its packs' charge over their capacity, with no jump as they come and go."""

import math
from collections.abc import Mapping
from typing import NamedTuple

_FADE_PER_S = 0.01 / 300


class PackCharge(NamedTuple):
    soc: float
    sigma: float
    capacity_ah: float


class BankSoc:
    """When a pack comes or goes, the step that it would make is kept as an offset.

    The offset fades by a point in five minutes, and is gone when the packs are empty or full.
    """

    def __init__(self) -> None:
        self._packs: Mapping[str, PackCharge] = {}
        self._offset = 0.0

    def step(self, packs: Mapping[str, PackCharge], dt_s: float) -> tuple[float, float]:
        """The SOC and its σ, from the packs that are online: at least one."""
        soc, sigma = _weighted(packs)
        offset = math.copysign(max(abs(self._offset) - _FADE_PER_S * dt_s, 0.0), self._offset)
        if self._packs:
            before, _ = _weighted(self._packs)
            if packs.keys() != self._packs.keys():
                offset += before - soc
            elif offset > 0 and soc < before:
                offset *= soc / before
            elif offset < 0 and soc > before:
                offset *= (1 - soc) / (1 - before)
        self._packs, self._offset = packs, offset
        return min(max(soc + offset, 0.0), 1.0), math.hypot(sigma, offset)


def _weighted(packs: Mapping[str, PackCharge]) -> tuple[float, float]:
    """The packs share a model and a voltage, so their errors add rather than average out."""
    total_ah = sum(pack.capacity_ah for pack in packs.values())
    soc = sum(pack.soc * pack.capacity_ah for pack in packs.values()) / total_ah
    return soc, sum(pack.sigma * pack.capacity_ah for pack in packs.values()) / total_ah

"""Notices when a charge has filled the battery, whichever charger did it."""

import math

from bmsd.cell.battery import Battery
from bmsd.estimate import Estimate
from bmsd.sample import Sample

# Large LFP cells rest below 3.35 V until they are nearly full, and chargers stop at 3.45 V or more.
_FULL_LFP_V = 3.43
_FULL_BELOW_MAX_V = 0.05
# What a charge of 1 C may add to the voltage of a cell at 25 °C. It doubles for each 15 K colder.
_RISE_V_PER_C_RATE = 0.3
_DOUBLING_K = 15.0
_HOLD_S = 60.0
_NEARLY_FULL_SOC, _SURELY_FULL_SOC = 0.95, 0.96
_USED_SOC = 0.05


class FullChargeDetector:
    """Full is a matter of voltage and current, so a wrong estimate cannot hide a full charge."""

    def __init__(self, battery: Battery, drawn_ah: float = math.inf) -> None:
        self._series, self._capacity_ah = battery.series, battery.capacity_ah
        is_lfp = battery.cell.chemistry == "lfp"
        self._full_v = _FULL_LFP_V if is_lfp else battery.cell.max_v - _FULL_BELOW_MAX_V
        self._held_s: float | None = None
        self.is_full = False
        self.drawn_ah = drawn_ah
        """The most that has been missing since the battery was last full."""
        self._missing_ah = 0.0

    def step(self, sample: Sample, estimate: Estimate, dt_s: float) -> bool:
        """True once for each full charge, as its absorption begins.

        The next counts only after 5% of the capacity was used.
        """
        self._missing_ah = max(self._missing_ah - sample.current_a * dt_s / 3600, 0.0)
        self.drawn_ah = max(self.drawn_ah, self._missing_ah)
        if self._looks_full(sample, estimate):
            # Timed from the first such sample, so that one wild reading is not enough.
            self._held_s = 0.0 if self._held_s is None else self._held_s + dt_s
        else:
            self._held_s = None
        # Some chargers stop as soon as they touch their voltage; the estimate then vouches for it.
        hold_s = 0.0 if estimate.soc >= _NEARLY_FULL_SOC else _HOLD_S
        self.is_full = self._held_s is not None and self._held_s >= hold_s
        if not self.is_full:
            return False
        is_new = self.drawn_ah >= _USED_SOC * self._capacity_ah
        self.drawn_ah = self._missing_ah = 0.0
        return is_new

    def _looks_full(self, sample: Sample, estimate: Estimate) -> bool:
        c_rate = max(sample.current_a, 0.0) / self._capacity_ah
        cold_k = 0.0 if sample.temperature_c is None else max(25.0 - sample.temperature_c, 0.0)
        rise_v = _RISE_V_PER_C_RATE * c_rate * 2 ** (cold_k / _DOUBLING_K)
        cell_v = max(sample.cell_voltages_v, default=sample.voltage_v / self._series)
        if cell_v >= self._full_v + rise_v:
            return True
        # A charger may stop at the voltage limit, before its current has fallen.
        return cell_v >= self._full_v and estimate.soc - estimate.soc_sigma >= _SURELY_FULL_SOC

"""Counts the charge and energy that pass, and keeps a mean current for time estimates."""

import math
from collections.abc import Mapping

import numpy as np

from bmsd.cell.interface import Array
from bmsd.sample import Sample
from bmsd.sample_block import SampleBlock

_MEAN_CURRENT_TIME_S = 120.0
_TOTALS = ("charge_in_ah", "charge_out_ah", "energy_in_wh", "energy_out_wh")


class EnergyMeter:
    def __init__(self) -> None:
        self.charge_in_ah = 0.0
        self.charge_out_ah = 0.0
        self.energy_in_wh = 0.0
        self.energy_out_wh = 0.0
        self.mean_current_a = 0.0
        self._averaged_s = 0.0

    def add(self, sample: Sample, dt_s: float) -> None:
        current_a = sample.current_a
        charge_ah = current_a * dt_s / 3600
        if charge_ah > 0:
            self.charge_in_ah += charge_ah
            self.energy_in_wh += charge_ah * sample.voltage_v
        else:
            self.charge_out_ah -= charge_ah
            self.energy_out_wh -= charge_ah * sample.voltage_v
        # A plain mean at first, so that the start is not drawn toward zero.
        self._averaged_s = min(self._averaged_s, _MEAN_CURRENT_TIME_S) + dt_s
        weight = dt_s / self._averaged_s if self._averaged_s else 1.0
        self.mean_current_a += weight * (current_a - self.mean_current_a)

    def add_block(self, block: SampleBlock, dt_s: Array) -> None:
        """`add` for each sample; every step is above 0."""
        charge_ah = block.current_a * dt_s / 3600
        in_ah, out_ah = np.maximum(charge_ah, 0.0), np.maximum(-charge_ah, 0.0)
        self.charge_in_ah += float(in_ah.sum())
        self.charge_out_ah += float(out_ah.sum())
        self.energy_in_wh += float(in_ah @ block.voltage_v)
        self.energy_out_wh += float(out_ah @ block.voltage_v)
        before_s = self._averaged_s + dt_s.cumsum() - dt_s
        averaged_s = np.minimum(before_s, _MEAN_CURRENT_TIME_S) + dt_s
        weight = dt_s / averaged_s
        kept = np.append(np.cumprod(1 - weight[::-1])[::-1], 1.0)
        added_a = (weight * kept[1:]) @ block.current_a
        self.mean_current_a = float(kept[0] * self.mean_current_a + added_a)
        self._averaged_s = averaged_s.item(-1)

    def save(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in _TOTALS}

    def restore(self, saved: Mapping[str, float]) -> None:
        for name in _TOTALS:
            if not 0 <= saved[name] < math.inf:
                raise ValueError(f"{name} is out of range")
            setattr(self, name, float(saved[name]))

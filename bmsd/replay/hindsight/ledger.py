"""Running totals of a replay, and the few rows of it, the knots, that the smoother works on."""

import math

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.battery import Battery
from bmsd.estimate import Estimate
from bmsd.health.full_charge import FullChargeDetector
from bmsd.pipeline.blocks import Stepped
from bmsd.sample import Sample
from bmsd.sample_block import Floats, SampleBlock

ENTRY = np.dtype(
    [
        ("elapsed_s", float),  # Since the first sample, with the gaps.
        ("watched_h", float),
        ("zero_h", float),  # With a reading of exactly 0 A.
        ("charged", float),  # In configured capacities, as the sensor read it.
        ("discharged", float),
        ("c_rate", float),
        ("gap_s", float),  # Before this row.
        ("soc", float),  # The live estimate.
        ("soc_sigma", float),
        ("is_full", bool),
        ("full_charges", np.int64),
    ]
)
Entries = NDArray[np.void]
"""Of `ENTRY`, one for each accepted sample. Hours, charges and counts are running totals."""

_KNOT_SPACING_H, _KNOT_SPACING_SOC = 1.0, 0.05
_DETECTOR_SPACING_S = 15.0
_LEAST_STEP_S = 1e-3


def net_count(entries: Entries) -> Floats:
    return np.asarray(entries["charged"] - entries["discharged"])


class Ledger:
    def __init__(self, battery: Battery) -> None:
        self._battery = battery
        self._detector = FullChargeDetector(battery)
        self._detected_at_h = 0.0
        self._last: Entries = np.zeros(1, ENTRY)
        self._last_time_s: float | None = None
        self._knots: list[Entries] = []

    def knots(self) -> Entries:
        return np.concatenate(self._knots) if self._knots else np.zeros(0, ENTRY)

    def add(self, block: SampleBlock, stepped: Stepped) -> Entries:
        accepted = ~np.isnan(stepped.watched_s)
        block, watched_s = block[accepted], stepped.watched_s[accepted]
        entries = np.zeros(len(block), ENTRY)
        if not len(block):
            return entries
        first_s = block.time_s[0] if self._last_time_s is None else self._last_time_s
        # Where a clock went back, the time still has to advance.
        step_s = np.maximum(np.diff(block.time_s, prepend=first_s), _LEAST_STEP_S)
        step_s = np.where(watched_s > 0, watched_s, step_s)
        step_s[0] *= self._last_time_s is not None
        c_rate, hours = block.current_a / self._battery.capacity_ah, watched_s / 3600
        entries["c_rate"], entries["gap_s"] = c_rate, step_s - watched_s
        entries["soc"], entries["soc_sigma"] = stepped.soc[accepted], stepped.soc_sigma[accepted]
        steps = {
            "elapsed_s": step_s,
            "watched_h": hours,
            "zero_h": hours * (c_rate == 0),
            "charged": hours * np.maximum(c_rate, 0.0),
            "discharged": hours * np.maximum(-c_rate, 0.0),
        }
        for name, step in steps.items():
            entries[name] = self._last[name] + step.cumsum()
        self._detect_full(block, entries)
        self._keep_knots(entries)
        self._last, self._last_time_s = entries[-1:].copy(), block.time_s.item(-1)
        return entries

    def _detect_full(self, block: SampleBlock, entries: Entries) -> None:
        """The detector takes single samples, so a fast log is thinned for it."""
        ticks = np.append(self._last["elapsed_s"], entries["elapsed_s"]) // _DETECTOR_SPACING_S
        is_shown = np.diff(ticks) > 0
        shown, block = entries[is_shown], block[is_shown]
        hours = np.append(self._detected_at_h, shown["watched_h"])
        self._detected_at_h = hours.item(-1)
        highest_v = np.fmax.reduce(block.cell_voltages_v, axis=1, initial=-np.inf)
        highest_v = np.fmax(highest_v, block.voltage_v / self._battery.series)
        columns = block.current_a, block.temperature_c, highest_v, shown["soc"], shown["soc_sigma"]
        detector, count = self._detector, int(self._last["full_charges"][0])
        found = [(detector.is_full, count)]
        for current_a, heat_c, cell_v, soc, sigma, dt_s in np.transpose(
            [*columns, 3600 * np.diff(hours)]
        ).tolist():
            sample = Sample(0.0, current_a, 0.0, None if math.isnan(heat_c) else heat_c, (cell_v,))
            count += detector.step(sample, Estimate(soc, sigma, False, 0.0, soc, sigma), dt_s)
            found.append((detector.is_full, count))
        entries["is_full"], entries["full_charges"] = np.array(found)[is_shown.cumsum()].T

    def _keep_knots(self, entries: Entries) -> None:
        """Both sides of each gap and of each change to or from full, and some rows between."""
        rows = np.concatenate([self._last, entries])
        travel = rows["charged"] + rows["discharged"]
        progress = rows["watched_h"] / _KNOT_SPACING_H + travel / _KNOT_SPACING_SOC
        is_edge = (entries["gap_s"] > 0) | np.diff(rows["is_full"])
        is_knot = is_edge | np.append(is_edge[1:], True) | (np.diff(progress // 1) > 0)
        is_knot[0] |= not self._knots
        self._knots.append(entries[is_knot])

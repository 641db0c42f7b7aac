"""Turns samples into rows of what the model is linear in. No estimate enters, so a whole block of
samples is one set of array operations."""

import math
from dataclasses import dataclass
from operator import add, sub

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.filters.recurrence import first_order

# Running totals since the start. Charge is in nameplate capacities.
TIME_S, NET, TRAVEL, OFFSET_SOC_PER_A, DEAD_BAND_SOC, UNSEEN_VARIANCE = range(6)
TOTALS = slice(6)
# The sample's own values, and products of its steps from the sample before.
TEMPERATURE_C, CURRENT_A, CURRENT_A2, STEP_A2, STEP_V2, STEP_AV = range(6, 12)

STEADY_S = 1.0
"""For this long, a sample's current is taken at its word."""
UNSEEN_SHARE_OF_STEP = 0.35
"""Beyond that, a change came at an unknown moment, and loads may have come and gone."""
WIDEST_DEAD_BAND_C, WIDEST_DEAD_BAND_A = 0.025, 3.0


class Columns:
    """The columns whose number depends on the cell's branches and on the pack."""

    def __init__(self, branches: int) -> None:
        first = STEP_AV + 1
        self.currents_a, self.inputs_a, self.step_products = (
            slice(first + part * branches, first + (part + 1) * branches) for part in range(3)
        )
        self.cells_v = slice(self.step_products.stop, None)


@dataclass
class History:
    """What the next row continues from."""

    row: Array
    dead_band_a: float
    """The smallest reading so far that was not zero. A reading of zero may hide that much."""


class Features:
    def __init__(self, cell: Cell) -> None:
        branches = cell.resistance.branches
        self.columns = Columns(len(branches))
        self.time_constants_s = np.array([branch.time_constant_s for branch in branches])
        self._rates_per_s = -1 / np.maximum(self.time_constants_s, 1e-12)
        # So far above any current, a knee leaves the branch linear.
        self._knees_a = np.array([branch.knee_a or 1e6 * cell.capacity_ah for branch in branches])
        self._rates, self._knees = self._rates_per_s.tolist(), self._knees_a.tolist()
        self.soc_per_as = 1 / (3600 * cell.capacity_ah)
        self._widest_dead_band_a = min(WIDEST_DEAD_BAND_C * cell.capacity_ah, WIDEST_DEAD_BAND_A)

    def blank(self, cells: int) -> History:
        return History(np.zeros(self.columns.cells_v.start + cells), self._widest_dead_band_a)

    def rows(
        self, history: History, dt_s: Array, current_a: Array, temperature_c: Array, cells_v: Array
    ) -> Array:
        """One row for each sample. `history` moves on to the last."""
        columns = self.columns
        table = np.zeros((len(dt_s) + 1, len(history.row)), order="F")
        table[0] = history.row
        rows, before = table[1:], table[:-1]
        rows[:, TEMPERATURE_C], rows[:, CURRENT_A] = temperature_c, current_a
        rows[:, columns.cells_v] = cells_v

        kept = np.exp(np.maximum(dt_s, 1e-9)[:, None] * self._rates_per_s)
        pushed_a = (1 - kept) * current_a[:, None]
        currents_a = first_order(kept, pushed_a, history.row[columns.currents_a])
        rows[:, columns.currents_a] = currents_a
        rows[:, columns.inputs_a] = self._knees_a * np.arcsinh(currents_a / self._knees_a)

        steps = rows - before
        step_a = steps[:, CURRENT_A]
        step_v = steps[:, columns.cells_v].sum(axis=1) / cells_v.shape[1]
        rows[:, CURRENT_A2] = current_a * current_a
        rows[:, STEP_A2], rows[:, STEP_V2] = step_a * step_a, step_v * step_v
        rows[:, STEP_AV] = step_a * step_v
        rows[:, columns.step_products] = steps[:, columns.inputs_a] * step_a[:, None]

        size_a, soc_per_a = np.abs(current_a), dt_s * self.soc_per_as
        reads = size_a > 0
        dead_band_a = np.minimum.accumulate(np.where(reads, size_a, np.inf))
        dead_band_a = np.minimum(dead_band_a, history.dead_band_a)
        unseen_as = UNSEEN_SHARE_OF_STEP * step_a * np.maximum(dt_s - STEADY_S, 0.0)
        rows[:, TIME_S], rows[:, NET] = dt_s, current_a * soc_per_a
        rows[:, TRAVEL], rows[:, OFFSET_SOC_PER_A] = size_a * soc_per_a, reads * soc_per_a
        rows[:, DEAD_BAND_SOC] = ~reads * soc_per_a * dead_band_a
        rows[:, UNSEEN_VARIANCE] = (unseen_as * self.soc_per_as) ** 2
        table[:, TOTALS] = table[:, TOTALS].cumsum(axis=0)
        history.row, history.dead_band_a = rows[-1].copy(), dead_band_a.item(-1)
        return rows

    def row(
        self, history: History, dt_s: float, current_a: float, heat_c: float, cells_v: list[float]
    ) -> Array:
        """`rows` for one sample, in a fifth of the time. A test holds the two equal."""
        columns, before = self.columns, history.row.tolist()
        currents_a = [
            current_a + (branch_a - current_a) * math.exp(max(dt_s, 1e-9) * rate)
            for branch_a, rate in zip(before[columns.currents_a], self._rates, strict=True)
        ]
        inputs_a = [k * math.asinh(a / k) for a, k in zip(currents_a, self._knees, strict=True)]
        step_a = current_a - before[CURRENT_A]
        step_v = sum(map(sub, cells_v, before[columns.cells_v])) / len(cells_v)
        size_a, soc_per_a = abs(current_a), dt_s * self.soc_per_as
        history.dead_band_a = min(history.dead_band_a, size_a or math.inf)
        unseen_soc = UNSEEN_SHARE_OF_STEP * step_a * max(dt_s - STEADY_S, 0.0) * self.soc_per_as
        at_zero = (soc_per_a, 0.0) if size_a else (0.0, soc_per_a * history.dead_band_a)
        added = dt_s, current_a * soc_per_a, size_a * soc_per_a, *at_zero, unseen_soc**2
        own = heat_c, current_a, current_a**2, step_a**2, step_v**2, step_a * step_v
        products = [step * step_a for step in map(sub, inputs_a, before[columns.inputs_a])]
        totals = map(add, before, added)
        history.row = np.array([*totals, *own, *currents_a, *inputs_a, *products, *cells_v])
        return history.row

    def kept(self, duration_s: float) -> Array:
        """The share of each branch's current that outlasts this time."""
        return np.asarray(np.exp(max(duration_s, 1e-9) * self._rates_per_s))

    def skip(self, history: History, duration_s: float) -> None:
        """The branches relax. What an unseen current left in them is the filter's to find."""
        row, columns = history.row, self.columns
        row[columns.currents_a] *= self.kept(duration_s)
        row[columns.inputs_a] = self._knees_a * np.arcsinh(row[columns.currents_a] / self._knees_a)

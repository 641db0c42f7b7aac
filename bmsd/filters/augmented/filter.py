"""Samples become rows of features, and each window of rows corrects the estimate.

Between corrections, SOC and voltage are linear in the row, so a block costs little a sample.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from operator import sub
from typing import Any, Self

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell
from bmsd.filters.augmented import storage
from bmsd.filters.augmented.imbalance import EXTRA_GAIN, EXTRA_RESISTANCE
from bmsd.filters.augmented.intake.features import CURRENT_A, TIME_S, TOTALS, TRAVEL, Features
from bmsd.filters.augmented.intake.gate import Gate
from bmsd.filters.augmented.intake.window import SHORTEST_WINDOW_S, Windows
from bmsd.filters.augmented.learned import learned_cell
from bmsd.filters.augmented.posterior import Posterior
from bmsd.filters.augmented.priors import Sensors
from bmsd.filters.augmented.states import ASYMMETRY, GAIN, OFFSET, OHMIC, PUBLISHED_NAMES, SOC
from bmsd.filters.interface import PackFilter, Track

JUMP_V, JUMP_SHARE = 0.025, 0.5
"""A voltage that misses its forecast by this, and this share of its change, ends a window."""
SETTLED_SIGMA, MOST_WITHHELD_SOC, RELEASE_SOC_PER_S = 0.05, 0.03, 0.01 / 60
"""Once settled, a correction is shown at this rate, so that the figure does not jump."""
RESISTANCE_AT = (0.5, 25.0, 1.0)
"""The SOC, temperature and pulse length of the published resistance, so that it shows ageing."""
_SAVED_PARTS = ("history", "gate", "windows", "shown")


@dataclass
class Shown:
    """Of the median cell."""

    soc: float = 0.5
    sigma: float = 0.5
    predicted_v: float = 0.0
    withheld_soc: float = 0.0
    is_fresh: bool = True
    """No sample has come since the start or the last gap."""
    gap_s: float = 0.0
    """Unwatched since the last sample. Only the next one says what may have flowed."""


class AugmentedFilter(PackFilter):
    state_names = PUBLISHED_NAMES

    def __init__(self, cell: Cell, batch: int, sensors: Sensors) -> None:
        self._cell, self._features = cell, Features(cell)
        self._cells_v = self._features.columns.cells_v
        self._model_ohm = float(EscModel(cell).resistance_ohm(*RESISTANCE_AT))
        self._history = self._features.blank(batch)
        self._gate = Gate()
        self._windows = Windows.begin(self._history.row, self._features.kept(0.0))
        self.posterior = Posterior(cell, self._features, batch, sensors)
        self._shown = Shown()
        self._show()

    @property
    def state(self) -> Array:
        state = self._published[0].copy()
        if len(state) == 1:
            state[0, SOC] = min(max(self._shown.soc, 0.0), 1.0)
        else:
            gains = 1 + self.posterior.imbalance.mean[:, EXTRA_GAIN]
            state[:, SOC] = np.minimum(np.maximum(state[:, SOC] + gains * self._shown.soc, 0), 1)
        return state

    @property
    def covariance(self) -> Array:
        return self._published[1]

    @property
    def predicted_voltage_v(self) -> Array:
        cells_v = self.posterior.forecast.row[self._cells_v]
        return cells_v + (self._shown.predicted_v - sum(cells_v.tolist()) / len(cells_v))

    def pack(self) -> tuple[float, float]:
        empty, span = self._pack_range
        soc = min(max((self._shown.soc - empty) / span, 0.0), 1.0)
        return soc, min(self._shown.sigma / span, 0.5)

    def start(self, drive: Drive, voltage_v: Array, soc_guess: float | None) -> None:
        self.posterior.start(drive, voltage_v, soc_guess)
        self._show()
        self.step(drive, voltage_v)

    def suggest_soc(self, soc: float) -> None:
        self.posterior.suggest_soc(soc)
        self._show()

    def inherit(self, earlier: Self) -> None:
        self.posterior.mixture = earlier.posterior.mixture
        self.posterior.forecast.deepest_soc = earlier.posterior.forecast.deepest_soc

    def learned_cell(self) -> Cell:
        mixture = self.posterior.mixture
        return learned_cell(self._cell, mixture.weight @ mixture.mean)

    def step(self, drive: Drive, voltage_v: Array) -> None:
        """`run` for one sample, without its arrays. A test holds the two equal."""
        windows, shown, forecast = self._windows, self._shown, self.posterior.forecast
        before, cells_v = self._history.row, voltage_v.tolist()
        expected_v = self._model_ohm * (drive.current_a - before.item(CURRENT_A))
        step_v = max(map(abs, map(sub, cells_v, before[self._cells_v].tolist())))
        if shown.is_fresh or not self._gate.is_plain(expected_v, step_v):
            dt_s, current_a, temperature_c = np.array(drive, dtype=float)[:, None]
            self.run(dt_s, current_a, temperature_c, voltage_v[None])
            return
        row = self._features.row(self._history, *drive, cells_v)
        moved = row - forecast.row
        soc, change_v = (moved[: self._cells_v.start] @ forecast.slopes).tolist()
        moved_v, open_s = moved[self._cells_v].tolist(), row.item(TIME_S) - windows.opened.item(0)
        left = max(abs(shown.withheld_soc) - RELEASE_SOC_PER_S * open_s, 0.0)
        shown.soc = soc + math.copysign(left, shown.withheld_soc) + forecast.soc
        shown.predicted_v = change_v + (sum(cells_v) - sum(moved_v)) / len(cells_v)
        windows.sums += row
        windows.samples += 1
        missed_v = max(max(moved_v) - change_v, change_v - min(moved_v))
        jumped = missed_v > JUMP_V + JUMP_SHARE * abs(change_v) and open_s >= SHORTEST_WINDOW_S
        due_s, due_travel = windows.due_at(forecast.longest_window_s)
        if jumped or row.item(TIME_S) >= due_s or row.item(TRAVEL) >= due_travel:
            self._correct(row)

    def run(self, dt_s: Array, current_a: Array, temperature_c: Array, cells_v: Array) -> Track:
        before = self._history.row
        if self._shown.is_fresh:
            self._resume(current_a.item(0), cells_v[0])
        current_a = np.concatenate((before[CURRENT_A, None], current_a))
        cells_v = np.concatenate((before[None, self._cells_v], cells_v))
        self._gate.admit(dt_s * self._features.soc_per_as, current_a, cells_v, self._model_ohm)
        rows = self._features.rows(self._history, dt_s, current_a[1:], temperature_c, cells_v[1:])
        track, first = np.empty((3, len(rows))), 0
        while first < len(rows):
            first += self._follow(rows[first:], track[:, first:])
        return Track(np.clip(track[0], 0.0, 1.0), np.minimum(track[1], 0.5), track[2])

    def skip(self, duration_s: float) -> None:
        row, features = self._catch_up(), self._features
        unseen = 1 - features.kept(duration_s) * (1 - self._windows.unseen_at(row, features))
        self._windows = Windows.begin(row, unseen)
        features.skip(self._history, duration_s)
        self.posterior.skip(row, duration_s)
        self._shown.is_fresh, self._shown.gap_s = True, self._shown.gap_s + duration_s
        self._approach(row, max(self._shown.sigma, self.posterior.forecast.sigma))

    def set_soc(self, soc: Array, sigma: float) -> None:
        row = self._catch_up()
        self._windows = Windows.begin(row, self._windows.unseen_at(row, self._features))
        self.posterior.set_soc(row, soc, sigma)
        self._show()

    def extras(self) -> Mapping[str, Array]:
        mean, sigma = self.state.T, np.sqrt(self.covariance.diagonal(axis1=1, axis2=2).T)
        capacity_ah = self._cell.capacity_ah / (1 + mean[GAIN])
        # The scale is learned at other SOCs and temperatures than it is published for.
        shape_sigma = self._cell.noise.resistance_fraction * (1 + mean[OHMIC])
        return {
            "capacity_ah": capacity_ah,
            "capacity_sigma_ah": capacity_ah * sigma[GAIN] / (1 + mean[GAIN]),
            "resistance_ohm": self._model_ohm * (1 + mean[OHMIC]),
            "resistance_sigma_ohm": self._model_ohm * np.hypot(sigma[OHMIC], shape_sigma),
            "resistance_factor": 1 + mean[OHMIC],
            "current_offset_a": mean[OFFSET],
            "current_offset_sigma_a": sigma[OFFSET],
            "gain_asymmetry": mean[ASYMMETRY],
            "gain_asymmetry_sigma": sigma[ASYMMETRY],
            "outliers": np.full(len(capacity_ah), float(self._gate.outliers)),
        }

    def save(self) -> dict[str, Any]:
        own = {name: storage.dump(getattr(self, f"_{name}")) for name in _SAVED_PARTS}
        return {"version": storage.VERSION, **own, **self.posterior.save()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        self.posterior.restore(saved)
        self._show()
        if saved["version"] == storage.VERSION:
            for name in _SAVED_PARTS:
                setattr(self, f"_{name}", storage.load(getattr(self, f"_{name}"), saved[name]))
            if min(self._shown.sigma, self._shown.gap_s, self._windows.samples) < 0:
                raise ValueError("a duration or a spread is negative")
            self._forget_published()

    def _follow(self, rows: Array, track: Array) -> int:
        """Takes rows up to the next correction, and returns how many."""
        windows, shown, forecast = self._windows, self._shown, self.posterior.forecast
        due_s, due_travel = windows.due_at(forecast.longest_window_s)
        due = int(
            min(rows[:, TIME_S].searchsorted(due_s), rows[:, TRAVEL].searchsorted(due_travel))
        )
        moved = rows[: due + 1] - forecast.row
        soc, change_v = (moved[:, : self._cells_v.start] @ forecast.slopes).T
        open_s = rows[: due + 1, TIME_S] - windows.opened.item(TIME_S)
        missed_v = np.abs(moved[:, self._cells_v] - change_v[:, None]).max(axis=1)
        jumped = (missed_v > JUMP_V + JUMP_SHARE * np.abs(change_v)) & (open_s >= SHORTEST_WINDOW_S)
        if jumped.any():
            due = int(jumped.argmax())
        count = min(due + 1, len(rows))
        left = np.maximum(abs(shown.withheld_soc) - RELEASE_SOC_PER_S * open_s[:count], 0.0)
        soc = soc[:count] + np.copysign(left, shown.withheld_soc) + forecast.soc
        empty, span = self._pack_range
        track[0, :count], track[1, :count] = (soc - empty) / span, shown.sigma / span
        track[2, :count] = change_v[:count] + forecast.row[self._cells_v].mean()
        shown.soc, shown.predicted_v = soc.item(-1), track.item(2, count - 1)
        windows.sums += rows[:count].sum(axis=0)
        windows.samples += count
        if due < len(rows):
            self._correct(rows[due])
            track[:2, due] = self.pack()
        return count

    def _correct(self, row: Array) -> None:
        if not self.posterior.correct(self._windows.close(row, self._features)):
            self._windows = Windows.begin(row, self._features.kept(0.0))
        self._approach(row, self.posterior.forecast.sigma)

    def _approach(self, row: Array, sigma: float) -> None:
        shown, forecast = self._shown, self.posterior.forecast
        soc = forecast.soc + float((row - forecast.row)[TOTALS] @ forecast.slopes[TOTALS, 0])
        most = MOST_WITHHELD_SOC * (shown.sigma < SETTLED_SIGMA and not forecast.is_full)
        shown.withheld_soc = min(max(shown.soc - soc, -most), most)
        shown.soc, shown.sigma = soc + shown.withheld_soc, sigma
        self._forget_published()

    def _catch_up(self) -> Array:
        if self._windows.samples:
            self._correct(self._history.row)
        return self._history.row

    def _resume(self, current_a: float, cells_v: Array) -> None:
        """The first reading after a start or a gap is no step from the one before."""
        self.posterior.bridge(self._history.row.item(CURRENT_A), current_a, self._shown.gap_s)
        self._shown.is_fresh, self._shown.gap_s = False, 0.0
        self._history.row[CURRENT_A], self._history.row[self._cells_v] = current_a, cells_v
        self.posterior.forecast.row[self._cells_v] = cells_v

    def _show(self) -> None:
        """At once, with nothing withheld."""
        forecast = self.posterior.forecast
        self._shown.withheld_soc, self._shown.soc = 0.0, forecast.soc
        self._approach(forecast.row, forecast.sigma)

    def _forget_published(self) -> None:
        self._pack_range = self.posterior.imbalance.pack_range()
        self.__dict__.pop("_published", None)

    @cached_property
    def _published(self) -> tuple[Array, Array]:
        """Each cell's state where the median cell's SOC is 0, and its covariance."""
        imbalance = self.posterior.imbalance
        centre, spread = self.posterior.mixture.moments()
        spread[GAIN, GAIN] += self.posterior.scale_sigma**2
        state = np.tile(centre, (len(imbalance.mean), 1))
        state[:, SOC] = imbalance.leads(0.0)[0]
        state[:, GAIN] += (1 + centre[GAIN]) * imbalance.mean[:, EXTRA_GAIN]
        state[:, OHMIC] += (1 + centre[OHMIC]) * imbalance.mean[:, EXTRA_RESISTANCE]
        # The SOC's row is scaled to the band that is shown, which keeps its correlations.
        variance = self._shown.sigma**2 + imbalance.leads(self.posterior.forecast.soc)[1]
        scale = np.ones_like(state)
        scale[:, SOC] = np.sqrt(np.minimum(variance, 0.25) / spread[SOC, SOC])
        return state, spread * (scale[:, :, None] * scale[:, None])

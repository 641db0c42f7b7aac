"""All that is believed of a battery, and the order in which a window changes it."""

import math
import statistics
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.noise import ACTIVITY_S
from bmsd.cell.parameters import Cell
from bmsd.filters.augmented import landmarks, motion, storage
from bmsd.filters.augmented.imbalance import EXTRA_GAIN, LEAD, Imbalance
from bmsd.filters.augmented.intake.features import CURRENT_A, TIME_S, TOTALS, Features
from bmsd.filters.augmented.intake.window import (
    KNEE_WINDOW_S,
    LONGEST_WINDOW_S,
    SHORTEST_WINDOW_S,
    Window,
)
from bmsd.filters.augmented.landmarks import Bounds
from bmsd.filters.augmented.mixture import SPACING_SOC
from bmsd.filters.augmented.priors import Priors, Sensors
from bmsd.filters.augmented.states import GAIN, SOC
from bmsd.filters.augmented.voltage import Equation, Voltage
from bmsd.filters.saved import check_covariance

LOST_SIGMAS, LOST_WINDOWS = 4.0, 3
"""After so many innovations of this size in a row, every SOC competes again."""
BRIDGE_S = 1200.0
"""A load that is on at both ends of a shorter gap was probably on in between."""
LEAST_SIGMA, PRESET_LEAST_SIGMA = 0.002, 0.006
"""Where full lies is not defined more sharply."""
GAIN_SPAN_SOC = 0.25
"""With a preset, capacity is learned only from more charge than this, and fully from twice it."""
SCALE_SIGMAS = (0.025, 0.055)
"""The error of a preset's capacity that no voltage shows: after a deep discharge, and before."""


@dataclass
class Forecast:
    row: Array
    """The features at which the mixture stands."""
    slopes: Array
    """(features, 2): what each adds to the SOC, and to the voltage."""
    soc: float
    sigma: float
    activity_v: float = 0.0
    """The size of the recent overpotential."""
    surprises: int = 0
    deepest_soc: float = 1.0
    is_full: bool = False
    longest_window_s: float = LONGEST_WINDOW_S
    earlier_v: float = 0.0
    """The median cell's, about one observation ago. 0 after a start or a gap."""
    earlier_load_v: float = 0.0


class Posterior:
    def __init__(self, cell: Cell, features: Features, cells: int, sensors: Sensors) -> None:
        self._features, self._priors = features, Priors(cell, sensors)
        self._motion = motion.Motion(cell, self._priors.kinds)
        self._cell = cell
        self._voltage = Voltage(cell, features)
        self.mixture = self._priors.with_soc(self._priors.kinds, 0.5, 0.3)
        self.imbalance = Imbalance.unknown(cells)
        row = features.blank(cells).row
        self.forecast = Forecast(row, np.zeros((len(row) - cells, 2)), 0.5, 0.3)

    def start(self, drive: Drive, cells_v: Array, soc_guess: float | None) -> None:
        self.mixture = self._priors.at_start(drive, _median(cells_v), soc_guess)
        self._summarise()

    def suggest_soc(self, soc: float) -> None:
        self._priors.weigh_bms(self.mixture, soc)
        self._summarise()

    def correct(self, window: Window) -> bool:
        """False where the battery is not where it was thought to be, and the search begins anew."""
        forecast, voltage, mixture = self.forecast, self._voltage, self.mixture
        forgotten = self._predict(window.mean)
        state = mixture.weight @ mixture.mean
        equation = voltage.equation(window, state, forecast.activity_v)
        voltage.correct_resistance(mixture, window, equation)
        cells_v = window.mean[self._features.columns.cells_v]
        load_v = equation.overpotential_v(state, equation.here)
        climb_v = self._climb_v(_median(cells_v), load_v, window.news)
        bounds, cell_bounds = self._bounds(window, equation, climb_v)
        held = self._gain_held(state)
        mixture = landmarks.confined(mixture, bounds, self._priors.kinds, held)
        surprise = 0.0
        # A preset's knees are not this cell's, and would teach it wrong things.
        if not (self._cell.preset and (bounds.lowest > 0 or bounds.highest < 0.1)):
            surprise = voltage.correct(mixture, equation, _median(cells_v), held)
        motion.bound(mixture)
        mixture.keep_kinds()
        forecast.is_full = bounds.lowest > 0
        forecast.surprises = (forecast.surprises + 1) * (surprise > LOST_SIGMAS**2)
        if is_lost := forecast.surprises == LOST_WINDOWS:
            mixture, forecast.surprises = self._priors.when_lost(mixture), 0
        # As a charge tapers, full shows within minutes, while little charge moves.
        last_v = window.last[self._features.columns.cells_v].max()
        is_close = last_v > landmarks.knee_v(equation) and not forecast.is_full
        calm_s = KNEE_WINDOW_S if is_close else LONGEST_WINDOW_S
        forecast.longest_window_s = SHORTEST_WINDOW_S if forecast.surprises else calm_s
        self.mixture = mixture.regrouped()
        self._summarise()
        kept = math.exp(-window.duration_s / ACTIVITY_S) * (forecast.activity_v > 0)
        load_v2 = equation.load_v**2
        forecast.activity_v = math.sqrt(load_v2 + kept * (forecast.activity_v**2 - load_v2))
        state = self.mixture.weight @ self.mixture.mean
        forecast.slopes = voltage.slopes(equation, state, self._motion.soc_per_total(state))
        if len(cells_v) > 1:
            self.imbalance.forget(forgotten)
            load_v = equation.overpotential_v(state, equation.here)
            self.imbalance.correct(forecast.soc, cells_v, load_v, equation, window.news)
            self.imbalance.confine(forecast.soc, cells_v, cell_bounds)
        return not is_lost

    @property
    def scale_sigma(self) -> float:
        """What the gain's σ lacks: a preset gives no capacity until the battery has been low."""
        if not self._cell.preset:
            return 0.0
        least = np.interp(self.forecast.deepest_soc, (0.15, 0.45), SCALE_SIGMAS)
        return math.sqrt(max(least**2 - self.mixture.moments(slice(GAIN, GAIN + 1))[1].item(), 0))

    def skip(self, row: Array, duration_s: float) -> None:
        self.forecast.row[TIME_S] -= duration_s
        self.forecast.earlier_v = 0.0
        self._predict(row.copy())
        self.mixture = self._priors.after_gap(self.mixture, duration_s, row.item(CURRENT_A))
        motion.bound(self.mixture)
        self._summarise()

    def bridge(self, before_a: float, after_a: float, gap_s: float) -> None:
        common_a = sorted([before_a, after_a, 0.0])[1]
        moved = common_a * gap_s * self._features.soc_per_as * math.exp(-((gap_s / BRIDGE_S) ** 2))
        self.mixture.mean[:, SOC] += moved
        self.forecast.soc += moved

    def set_soc(self, row: Array, socs: Array, sigma: float) -> None:
        self._predict(row.copy())
        soc = _median(socs)
        self.mixture = self._priors.with_soc(self.mixture.merged(self.mixture.kind), soc, sigma)
        self.imbalance.mean[:, LEAD] += socs - soc - self.imbalance.leads(soc)[0]
        self._summarise()
        self.forecast.soc, self.forecast.sigma = soc, sigma

    def save(self) -> dict[str, Any]:
        parts = "mixture", "imbalance", "forecast"
        saved = {name: storage.dump(getattr(self, name)) for name in parts}
        return {"hypotheses": len(self.mixture.weight), **saved}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Version 1 gives what it had learned; its SOC is for the caller to set."""
        if saved["version"] == 1:
            cells = len(self.imbalance.mean)
            self.mixture, gains = storage.from_version_1(saved, self.mixture, cells)
            self.imbalance.mean[:, EXTRA_GAIN] = gains - 1
            return
        if saved["version"] != storage.VERSION:
            raise ValueError(f"the filter's state has version {saved['version']!r}")
        self.mixture = storage.load(self.mixture, saved["mixture"], saved["hypotheses"])
        self.imbalance = storage.load(self.imbalance, saved["imbalance"])
        self.forecast = storage.load(self.forecast, saved["forecast"])
        check_covariance(self.mixture.covariance)
        if self.mixture.weight.min() < 0 or not math.isclose(self.mixture.weight.sum(), 1):
            raise ValueError("the weights do not sum to 1")
        if not np.isin(self.mixture.kind, self._priors.kinds.kind).all():
            raise ValueError("a hypothesis is of no known kind")

    def _predict(self, row: Array) -> float:
        passed = row[TOTALS] - self.forecast.row[TOTALS]
        self.forecast.row = row
        return self._motion.predict(self.mixture, passed)

    def _climb_v(self, cell_v: float, load_v: float, news: float) -> float:
        """A growing load may explain twice the rise that the model gives it."""
        forecast = self.forecast
        if not forecast.earlier_v:
            forecast.earlier_v, forecast.earlier_load_v = cell_v, load_v
        rise_v, more_load_v = cell_v - forecast.earlier_v, load_v - forecast.earlier_load_v
        forecast.earlier_v -= math.expm1(-news) * rise_v
        forecast.earlier_load_v -= math.expm1(-news) * more_load_v
        return rise_v - 2 * max(more_load_v, 0.0)

    def _bounds(self, window: Window, equation: Equation, climb_v: float) -> tuple[Bounds, Bounds]:
        """Those of the median cell, and those of the emptiest and the fullest."""
        columns = self._features.columns
        cells_v, last_v = window.mean[columns.cells_v], window.last[columns.cells_v]
        # A knee may last for one reading, which the mean would hide.
        moved_a = (window.last - window.mean)[columns.inputs_a]
        rise_v = float(moved_a @ self.forecast.slopes[columns.inputs_a, 1])
        high_v = np.maximum(cells_v, last_v - rise_v - abs(rise_v))
        low_v = np.minimum(cells_v, last_v - rise_v + abs(rise_v))
        bounds_at = partial(landmarks.soc_bounds, self._cell, equation, self.mixture, climb_v)
        middle = bounds_at(_median(low_v), _median(high_v))
        if len(cells_v) == 1:
            return middle, middle
        extreme = bounds_at(low_v.min(), high_v.max())
        lead, variance = self.imbalance.leads(self.forecast.soc)
        slack = 3 * np.sqrt(variance)
        lowest = max(middle.lowest, extreme.lowest - (lead + slack).item(high_v.argmax()))
        highest = min(middle.highest, extreme.highest - (lead - slack).item(low_v.argmin()))
        return Bounds(lowest, highest), extreme

    def _gain_held(self, state: Array) -> float:
        """Over a short span, a smaller gain always fits better: it shrinks the count's noise."""
        counted, variance = self.mixture.weight @ self.mixture.covariance[:, [SOC, GAIN], GAIN]
        span = max(1 - state.item(SOC), abs(counted) / variance)
        return min(max(2 - span / (GAIN_SPAN_SOC if self._cell.preset else 0.1), 0.0), 1.0)

    def _summarise(self) -> None:
        mixture = self.mixture
        mixture.weight = mixture.weight / mixture.weight.sum()
        # Only one triangle is saved, and a restart must continue exactly.
        mixture.covariance = (mixture.covariance + mixture.covariance.mT) / 2
        forecast = self.forecast
        forecast.soc, sigma = mixture.soc_and_sigma()
        if sigma < SPACING_SOC:
            forecast.deepest_soc = min(forecast.deepest_soc, forecast.soc)
        least = PRESET_LEAST_SIGMA if self._cell.preset else LEAST_SIGMA
        forecast.sigma = math.hypot(sigma, least, self.scale_sigma * (1 - forecast.soc))


def _median(values: Array) -> float:
    return float(statistics.median(values.tolist()))

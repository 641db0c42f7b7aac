"""All that is believed of a battery, and the order in which a window changes it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.noise import ACTIVITY_S
from bmsd.cell.parameters import Cell
from bmsd.filters.augmented import landmarks, motion, storage
from bmsd.filters.augmented.features import CURRENT_A, TIME_S, TOTALS, Features
from bmsd.filters.augmented.imbalance import EXTRA_GAIN, LEAD, Imbalance
from bmsd.filters.augmented.priors import Priors, Sensors
from bmsd.filters.augmented.states import SOC
from bmsd.filters.augmented.voltage import WHITE_V, Equation, Voltage
from bmsd.filters.augmented.window import Window
from bmsd.filters.saved import check_covariance

LOST_SIGMAS = 4.0
"""After two innovations of this size in a row, every SOC competes again."""
BRIDGE_S = 1200.0
"""A load that is on at both ends of a shorter gap was probably on in between."""
LEAST_SIGMA = 0.002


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


class Posterior:
    def __init__(self, cell: Cell, features: Features, cells: int, sensors: Sensors) -> None:
        self._features, self._priors = features, Priors(cell, sensors)
        self._motion = motion.Motion(cell, self._priors.learned_covariance)
        self._voltage = Voltage(cell, features)
        self.mixture = self._priors.with_soc(self._priors.kinds, 0.5, 0.3)
        self.imbalance = Imbalance.unknown(cells)
        row = features.blank(cells).row
        self.forecast = Forecast(row, np.zeros((len(row), 2)), 0.5, 0.3)

    def start(self, drive: Drive, cells_v: Array, soc_guess: float | None) -> None:
        self.mixture = self._priors.at_start(drive, float(np.median(cells_v)), soc_guess)
        self._summarise()

    def suggest_soc(self, soc: float) -> None:
        self._priors.weigh_bms(self.mixture, soc)
        self._summarise()

    def correct(self, window: Window) -> None:
        forecast, voltage, mixture = self.forecast, self._voltage, self.mixture
        forgotten = self._predict(window.mean)
        cells_v = window.mean[self._features.columns.cells_v]
        middle_v = float(np.median(cells_v)) if len(cells_v) > 1 else cells_v.item()
        equation = voltage.equation(window, mixture.weight @ mixture.mean, forecast.activity_v)
        voltage.correct_resistance(mixture, window, equation)
        bounds = lowest, highest = landmarks.soc_bounds(equation, mixture, middle_v, middle_v)
        if len(cells_v) > 1:
            bounds = landmarks.soc_bounds(equation, mixture, cells_v.min(), cells_v.max())
            lead, variance = self.imbalance.leads(forecast.soc)
            slack = 3 * np.sqrt(variance)
            lowest = max(lowest, bounds[0] - (lead + slack).item(cells_v.argmax()))
            highest = min(highest, bounds[1] - (lead - slack).item(cells_v.argmin()))
        landmarks.confine(mixture, lowest, highest, self._priors.learned_covariance)
        surprise = voltage.correct(mixture, equation, middle_v)
        motion.bound(mixture)
        self.mixture = mixture.regrouped()
        forecast.surprises = (forecast.surprises + 1) % 3 * (surprise > LOST_SIGMAS**2)
        if forecast.surprises == 2:
            self.mixture = self._priors.when_lost(self.mixture)
        kept = math.exp(-window.duration_s / ACTIVITY_S) * (forecast.activity_v > 0)
        load_v2 = equation.load_v**2
        forecast.activity_v = math.sqrt(load_v2 + kept * (forecast.activity_v**2 - load_v2))
        self._summarise()
        centre = self.mixture.weight @ self.mixture.mean
        forecast.slopes = voltage.slopes(
            equation, centre, self._motion.soc_per_total(centre), len(window.mean)
        )
        if len(cells_v) > 1:
            self.imbalance.forget(forgotten)
            self._compare_cells(window, equation, centre, middle_v, bounds)

    def skip(self, row: Array, duration_s: float) -> None:
        self.forecast.row[TIME_S] -= duration_s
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
        soc = float(np.median(socs))
        self.mixture = self._priors.with_soc(self.mixture.merged(self.mixture.kind), soc, sigma)
        self.imbalance.mean[:, LEAD] += socs - soc - self.imbalance.leads(soc)[0]
        self._summarise()
        self.forecast.soc, self.forecast.sigma = soc, sigma

    def save(self) -> dict[str, Any]:
        parts = {"mixture": self.mixture, "imbalance": self.imbalance, "forecast": self.forecast}
        saved = {name: storage.dump(part) for name, part in parts.items()}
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

    def _predict(self, row: Array) -> float:
        passed = row[TOTALS] - self.forecast.row[TOTALS]
        self.forecast.row = row
        return self._motion.predict(self.mixture, passed)

    def _compare_cells(
        self,
        window: Window,
        equation: Equation,
        centre: Array,
        middle_v: float,
        bounds: tuple[float, float],
    ) -> None:
        cells_v, soc = window.mean[self._features.columns.cells_v], self.forecast.soc
        load_v = landmarks.overpotential_v(equation, centre, equation.here)
        above_v = cells_v - middle_v
        # The slope where the cell is thought to be, and where its voltage alone would put it.
        bases_v = np.array([[np.interp(soc, equation.places, equation.ocv_v)], [middle_v - load_v]])
        step_v = np.copysign(np.maximum(np.abs(above_v), WHITE_V), above_v)
        ends = np.interp([bases_v + step_v, bases_v + 0 * step_v], equation.ocv_v, equation.places)
        slopes_v = np.abs(step_v) / np.maximum(np.abs(ends[0] - ends[1]), 1e-6)
        self.imbalance.correct(soc, above_v, slopes_v, load_v, WHITE_V**2 / window.news)
        if bounds[0] > 0:
            self.imbalance.confine(soc, int(cells_v.argmax()), bounds[0], math.inf)
        if bounds[1] < 1:
            self.imbalance.confine(soc, int(cells_v.argmin()), -math.inf, bounds[1])

    def _summarise(self) -> None:
        mixture = self.mixture
        mixture.weight = mixture.weight / mixture.weight.sum()
        # Only one triangle is saved, and a restart must continue exactly.
        mixture.covariance = (mixture.covariance + mixture.covariance.mT) / 2
        self.forecast.soc, sigma = mixture.soc_and_sigma()
        self.forecast.sigma = math.hypot(sigma, LEAST_SIGMA)

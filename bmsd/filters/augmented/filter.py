"""Each sample passes the gate into the window; each full window corrects the mixture."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.cell.noise import WINDOW_S
from bmsd.cell.parameters import Cell
from bmsd.filters.augmented import priors, storage
from bmsd.filters.augmented.equations import (
    GAIN,
    HYSTERESIS,
    MODEL,
    OFFSET,
    OHMIC,
    SOC,
    Equations,
)
from bmsd.filters.augmented.gate import Gate
from bmsd.filters.augmented.mixture import Mixture, blend
from bmsd.filters.augmented.window import Window

SAVED_VERSION = 1
MOST_SAVED_HYPOTHESES = 1000
CORRECTIONS_A_MERGE = 6
LOST_SIGMAS, LOST_CORRECTIONS = 5.0, 6
"""If no hypothesis comes this near the voltage, this often in a row, all SOCs are tried again."""
RESISTANCE_AT = (0.5, 25.0, 1.0)
"""The SOC, temperature and pulse length of the published resistance, so that it shows ageing."""


@dataclass
class _Course:
    """What the filter remembers beside the mixture."""

    activity_v: Array
    lost_in_a_row: Array
    watched_s: float = 0.0
    """Since the last start or gap."""
    corrections: int = 0


class AugmentedFilter:
    def __init__(self, cell: Cell, batch: int, sensors: priors.Sensors) -> None:
        self._cell, self._cells, self._sensors = cell, batch, sensors
        self._model = EscModel(cell)
        self._equations = Equations(self._model)
        self.state_names = self._equations.state_names

    @property
    def state(self) -> Array:
        state = self._centre.copy()
        state[:, MODEL] = blend(self._shares, self._window.state)
        state[:, SOC] = np.minimum(np.maximum(state[:, SOC], 0.0), 1.0)
        return state

    @property
    def covariance(self) -> Array:
        return self._spread

    @property
    def predicted_voltage_v(self) -> Array:
        return self._gate.predicted_v

    def start(self, drive: Drive, voltage_v: Array, soc_guess: float | None) -> None:
        size = len(self.state_names)
        self._mixture = priors.at_start(self._cell, self._sensors, size, self._cells, soc_guess)
        self._gate = Gate.open(voltage_v.copy())
        self._course = _Course(np.zeros(self._cells), np.zeros(self._cells))
        self._begin_afresh(drive.current_a)
        self.step(drive, voltage_v)

    def step(self, drive: Drive, voltage_v: Array) -> None:
        window, watched_s = self._window, self._course.watched_s
        if watched_s:
            self._gate.admit(window, self._model, drive, voltage_v)
        else:
            # Nothing is known yet against which a reading could be wild.
            window.add(window.look_ahead(self._model, drive), voltage_v)
        # Windows start short and double. The slack keeps clock jitter from adding a sample.
        if window.duration_s >= 0.95 * min(watched_s, WINDOW_S):
            self._correct()

    def skip(self, duration_s: float) -> None:
        self._count_without_voltage()
        self._mixture = priors.after_gap(self._mixture, self._equations, duration_s)
        self._begin_afresh(self._window.last_current_a)

    def set_soc(self, soc: Array, sigma: float) -> None:
        self._count_without_voltage()
        self._mixture = priors.told(self._mixture, self._cell, soc, sigma)
        self._begin_afresh(self._window.last_current_a)

    def extras(self) -> Mapping[str, Array]:
        mean, sigma = self._centre.T, np.sqrt(self._spread.diagonal(axis1=1, axis2=2).T)
        capacity_ah = self._cell.capacity_ah / (1 + mean[GAIN])
        model_ohm = self._model.resistance_ohm(*RESISTANCE_AT)
        return {
            "capacity_ah": capacity_ah,
            "capacity_sigma_ah": capacity_ah * sigma[GAIN] / (1 + mean[GAIN]),
            "resistance_ohm": model_ohm * (1 + mean[OHMIC]),
            "resistance_sigma_ohm": model_ohm * sigma[OHMIC],
            "current_offset_a": mean[OFFSET],
            "current_offset_sigma_a": sigma[OFFSET],
            "outliers": self._gate.outliers,
        }

    def save(self) -> dict[str, Any]:
        return {
            "version": SAVED_VERSION,
            "hypotheses": self._mixture.weight.shape[1],
            "mixture": storage.dump(self._mixture),
            "window": storage.dump(self._window),
            "gate": storage.dump(self._gate),
            "course": storage.dump(self._course),
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        if (
            saved["version"] != SAVED_VERSION
            or not 0 < saved["hypotheses"] <= MOST_SAVED_HYPOTHESES
        ):
            raise ValueError("the state is not one that this version of the filter saved")
        rows, size = (self._cells, saved["hypotheses"]), len(self.state_names)
        blank = Mixture(np.zeros(rows), np.zeros((*rows, size)), np.zeros((*rows, size, size)))
        each_cell = np.zeros(self._cells)
        self._mixture = storage.load(blank, saved["mixture"])
        self._mixture.check()
        self._window = storage.load(Window.open(blank, blank.weight, each_cell, 0), saved["window"])
        self._gate = storage.load(Gate.open(each_cell), saved["gate"])
        self._course = storage.load(_Course(each_cell, each_cell), saved["course"])
        self._summarise()

    def _correct(self) -> None:
        mixture, course, equations = self._mixture, self._course, self._equations
        span = self._window.close(self._cell.capacity_ah, self._gate.jitter_v)
        equations.predict(mixture, span)
        reading = equations.read(mixture, span, course.activity_v if course.watched_s else None)
        surprise = mixture.update(reading.innovation_v, reading.jacobian, reading.noise_variance)
        equations.bound(mixture)
        gain, level_v = equations.voltage_terms(mixture, reading)

        course.activity_v = reading.activity_v
        course.watched_s += max(span.drive.dt_s, 1.0)
        course.corrections += 1
        course.lost_in_a_row = (course.lost_in_a_row + 1) * (surprise > LOST_SIGMAS**2)
        if course.lost_in_a_row.max() >= LOST_CORRECTIONS:
            self._mixture = priors.when_lost(mixture, self._cell, course.lost_in_a_row > 0)
            self._begin_afresh(self._window.last_current_a)
            return
        if course.corrections % CORRECTIONS_A_MERGE == 0 and mixture.weight.shape[1] > 1:
            mixture.merge_alike([SOC, HYSTERESIS, OFFSET, GAIN])
            mixture.prune()
        self._summarise()
        self._window = Window.open(
            mixture, self._shares * gain[:, None], level_v, self._window.last_current_a
        )

    def _count_without_voltage(self) -> None:
        if self._window.samples:
            span = self._window.close(self._cell.capacity_ah, self._gate.jitter_v)
            self._equations.predict(self._mixture, span)

    def _begin_afresh(self, current_a: float) -> None:
        self._course.watched_s = 0.0
        self._course.lost_in_a_row = np.zeros(self._cells)
        self._summarise()
        self._window = Window.open(self._mixture, self._shares, np.zeros(self._cells), current_a)

    def _summarise(self) -> None:
        self._shares = self._mixture.median_shares()
        self._centre = blend(self._shares, self._mixture.mean)
        self._spread = self._mixture.spread_about(self._centre)

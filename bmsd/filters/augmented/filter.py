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
from bmsd.filters.augmented.evidence import HISTORY_S, Evidence
from bmsd.filters.augmented.experience import Experience
from bmsd.filters.augmented.gate import Gate
from bmsd.filters.augmented.mixture import Mixture
from bmsd.filters.augmented.motion import GAIN, HYSTERESIS, MODEL, OFFSET, OHMIC, SOC, Motion
from bmsd.filters.augmented.window import Span, Window

SAVED_VERSION = 1
MOST_SAVED_HYPOTHESES = 1000
CORRECTIONS_A_MERGE = 2
UNGATED_S = 15.0
"""After a start or a gap, too little is known for a reading to be called wild."""
LOST_SIGMAS, LOST_CORRECTIONS = 5.0, 3
"""If no hypothesis comes this near the voltage, this often in a row, all SOCs are tried again."""
SETTLED_S, SETTLED_SIGMA = 300.0, 0.05
"""After this long, and with no more than this σ, corrections are shown gradually."""
RELEASE_S, FASTEST_SOC_PER_S = 120.0, 0.01 / 60
RESISTANCE_AT = (0.5, 25.0, 1.0)
"""The SOC, temperature and pulse length of the published resistance, so that it shows ageing."""


@dataclass
class _Course:
    """What the filter remembers beside the mixture. The arrays hold one value for each cell."""

    lost_in_a_row: Array
    withheld_soc: Array
    """How far the SOC that is shown lay above the best estimate, as the window opened."""
    watched_s: float = 0.0
    """Since the last start or gap."""
    corrections: int = 0


class AugmentedFilter:
    def __init__(self, cell: Cell, batch: int, sensors: priors.Sensors) -> None:
        self._cell, self._cells, self._sensors = cell, batch, sensors
        self._model = EscModel(cell)
        self._motion, self._evidence = Motion(self._model), Evidence(self._model)
        self._model_ohm = float(self._model.resistance_ohm(*RESISTANCE_AT))
        self.state_names = self._motion.state_names

    @property
    def state(self) -> Array:
        state = self._centre.copy()
        state[:, MODEL] = self._window.state
        state[:, SOC] = np.minimum(np.maximum(self._shown_soc(), 0.0), 1.0)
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
        self._experience = Experience.none(self._cells)
        self._begin_afresh(drive.current_a)
        self.step(drive, voltage_v)

    def step(self, drive: Drive, voltage_v: Array) -> None:
        window, watched_s = self._window, self._course.watched_s
        if watched_s >= UNGATED_S:
            self._gate.admit(window, self._model, drive, voltage_v)
        else:
            self._gate.admit_unchecked(window, self._model, drive, voltage_v)
        self._experience.watch_zero(drive, self._cell.capacity_ah)
        # Windows start short and double. The slack keeps clock jitter from adding a sample.
        if window.duration_s >= 0.95 * min(watched_s, WINDOW_S):
            self._correct()

    def skip(self, duration_s: float) -> None:
        self._course.withheld_soc = self._shown_soc() - self._window.state[:, SOC]
        self._predict()
        self._mixture = priors.after_gap(self._mixture, self._motion, duration_s)
        self._begin_afresh(self._window.last_current_a)

    def set_soc(self, soc: Array, sigma: float) -> None:
        self._course.withheld_soc = np.zeros(self._cells)
        self._predict()
        self._mixture = priors.told(self._mixture, self._cell, soc, sigma)
        self._begin_afresh(self._window.last_current_a)

    def extras(self) -> Mapping[str, Array]:
        mean, sigma = self._centre.T, np.sqrt(self._spread.diagonal(axis1=1, axis2=2).T)
        capacity_ah = self._cell.capacity_ah / (1 + mean[GAIN])
        return {
            "capacity_ah": capacity_ah,
            "capacity_sigma_ah": capacity_ah * sigma[GAIN] / (1 + mean[GAIN]),
            "resistance_ohm": self._model_ohm * (1 + mean[OHMIC]),
            "resistance_sigma_ohm": self._model_ohm * sigma[OHMIC],
            "resistance_factor": 1 + mean[OHMIC],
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
            "experience": storage.dump(self._experience),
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
        empty = Window.open(blank.mean[:, 0, MODEL], each_cell, 0.0, 0.0)
        self._window = storage.load(empty, saved["window"])
        self._gate = storage.load(Gate.open(each_cell), saved["gate"])
        self._course = storage.load(_Course(each_cell, each_cell), saved["course"])
        self._experience = storage.load(Experience.none(self._cells), saved["experience"])
        if min(self._window.duration_s, self._window.travel_as, self._course.watched_s) < 0:
            raise ValueError("a duration or a distance is negative")
        self._summarise(self._mixture.centre())

    def _predict(self) -> None:
        self._motion.predict(self._mixture, self._window, self._experience.error_boost)

    def _learn(self, span: Span) -> Array:
        """Take all that the window says. Returns each cell's least innovation, in σ²."""
        mixture, window, watched_s = self._mixture, self._window, self._course.watched_s
        evidence, experience, capacity_ah = self._evidence, self._experience, self._cell.capacity_ah
        self._predict()
        reading = evidence.mean_voltage(mixture, window, span, self._gate.jitter_v, experience)
        variance, surprise = mixture.correct(
            reading.jacobian, reading.innovation_v, reading.noise_variance
        )
        least_surprise = mixture.least(surprise)
        c_rate = window.travel_as / max(window.duration_s, 1e-9) / capacity_ah
        reward = experience.reward(c_rate)
        experience.note_surprise(mixture, surprise, window.duration_s)
        mixture.weigh_innovations(variance, surprise, reward)
        experience.weigh_zero(mixture, capacity_ah)
        evidence.use_response(mixture, span, reading.growth)
        if watched_s < HISTORY_S:
            evidence.use_history(mixture, span)
        if watched_s >= WINDOW_S:
            evidence.use_full_charge(mixture, span)
        self._motion.bound(mixture)
        experience.note_errors(mixture, window.travel_as / (3600 * capacity_ah))
        return least_surprise

    def _correct(self) -> None:
        mixture, window, course = self._mixture, self._window, self._course
        span = window.close()
        surprise = self._learn(span)
        course.watched_s += max(window.duration_s, 1.0)
        course.corrections += 1
        course.lost_in_a_row = (course.lost_in_a_row + 1) * (surprise > LOST_SIGMAS**2)
        if course.lost_in_a_row.max() >= LOST_CORRECTIONS:
            course.withheld_soc = np.zeros(self._cells)
            self._mixture = priors.when_lost(mixture, self._cell, course.lost_in_a_row > 0)
            self._begin_afresh(window.last_current_a)
            return
        if course.corrections % CORRECTIONS_A_MERGE == 0 and mixture.weight.shape[1] > 1:
            mixture.prune()
            if course.watched_s > WINDOW_S / 2:
                mixture.merge_alike([SOC, HYSTERESIS, OFFSET, GAIN])

        variance = self._spread[:, SOC, SOC] - course.withheld_soc**2
        settled = (variance < SETTLED_SIGMA**2) & (course.watched_s > SETTLED_S)
        centre, shown_soc = mixture.centre(), self._shown_soc()
        not_yet_shown = shown_soc - window.state[:, SOC]
        course.withheld_soc = np.where(settled, shown_soc - centre[:, SOC], not_yet_shown)
        self._summarise(centre)
        self._open_window(window.last_current_a)
        # Forecasts go on from the voltage just seen, whatever state has been found to explain it.
        gain = self._window.voltage_gain = 1 + centre[:, OHMIC]
        model_v = self._model.measure(span.mean_state + centre[:, MODEL] - window.state, span.drive)
        self._window.voltage_level_v = span.means_v[1] - gain * model_v

    def _begin_afresh(self, current_a: float) -> None:
        self._course.watched_s = 0.0
        self._experience.surprise = np.ones(self._cells)
        self._course.lost_in_a_row = np.zeros(self._cells)
        self._summarise(self._mixture.centre())
        self._open_window(current_a)

    def _open_window(self, current_a: float) -> None:
        centre = self._centre
        # The cells share one current sensor.
        offset_a = float(centre[:, OFFSET].mean())
        self._window = Window.open(centre[:, MODEL], centre[:, GAIN], offset_a, current_a)

    def _shown_soc(self) -> Array:
        window = self._window
        left = np.maximum(1 - window.duration_s * self._release_per_s, 0.0)
        shown: Array = window.state[:, SOC] + self._course.withheld_soc * left
        return shown

    def _summarise(self, centre: Array) -> None:
        self._centre, withheld = centre, self._course.withheld_soc
        self._release_per_s = 1 / np.maximum(RELEASE_S, np.abs(withheld) / FASTEST_SOC_PER_S)
        self._spread = self._mixture.reported_spread(centre)
        self._spread[:, SOC, SOC] += withheld * withheld

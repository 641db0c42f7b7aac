"""All tracks as one weighted regression, and its held-out errors."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from bmsd.cell.interface import Array
from bmsd.cell.tables import arrhenius
from bmsd.lab.fit.design import OCV_SOC, Layout, Points, Shape, hysteresis_state, simulate
from bmsd.lab.fit.residual import LONGEST_STEP_S, Residual
from bmsd.lab.fit.solve import Solver, normal_equations
from bmsd.lab.fit.track import Indices, Track, lag
from bmsd.lab.fit.typical import Typical

GOOD_FIT_V = 0.006
"""Stretches with a larger error than this count for less, so that they do not bend the rest."""
ERROR_WINDOW_S = 300.0
BUSY_C, IDLE_C = 0.4, 0.005
ROW_SPACING_K = 12.0
MAX_LOG_FOLDS, BLOCK_FOLDS, BLOCK_SOC = 16, 4, 0.04
CHUNK = 50_000


def importance_s(track: Track, capacity_ah: float) -> Array:
    """What each step is worth. Days of rest or trickle must not outweigh an hour of work."""
    busy_c = lag(track.dt_s / 200, np.abs(track.current_a) / capacity_ah)
    busy_c = np.maximum(busy_c, np.abs(track.current_a) / capacity_ah)
    share = np.minimum(1.0, (busy_c + IDLE_C) / BUSY_C)
    worth: Array = np.minimum(track.dt_s, LONGEST_STEP_S) * share * track.used
    return worth


def is_dynamic(track: Track, capacity_ah: float) -> bool:
    """Whether the current keeps changing, as in real use."""
    jumps = np.abs(np.diff(track.current_a)) > 0.05 * capacity_ah
    return int(jumps.sum()) >= 200


def temperature_rows(temperature_c: Array, weight: Array) -> Array:
    low, high = np.quantile(temperature_c, [0.01, 0.99], weights=weight, method="inverted_cdf")
    if high - low < ROW_SPACING_K / 2:
        return np.array([round((low + high) / 2)], float)
    return np.linspace(low, high, 1 + max(1, round((high - low) / ROW_SPACING_K))).round()


class Problem:
    """At most `budget` steps stand for the tracks, drawn evenly by their importance."""

    def __init__(
        self, tracks: Sequence[Track], capacity_ah: float, typical: Typical, budget: int
    ) -> None:
        self.tracks, self.capacity_ah = tracks, capacity_ah
        worth = [importance_s(track, capacity_ah) for track in tracks]
        self._quantum_s = max(0.5, sum(float(each.sum()) for each in worth) / budget)
        # Drawing on a fixed beat could fall in step with a periodic load.
        random = np.random.default_rng(0)
        self._steps, weights = [], []
        for each in worth:
            beats = np.arange(np.floor(each.sum() / self._quantum_s))
            marks = (beats + random.random(len(beats))) * self._quantum_s
            steps, draws = np.unique(np.cumsum(each).searchsorted(marks), return_counts=True)
            self._steps.append(steps)
            weights.append(draws * self._quantum_s)
        self.importance_s = np.concatenate(weights)
        self.track_of = np.repeat(np.arange(len(tracks)), [len(steps) for steps in self._steps])
        self.shape = Shape()
        picked = [
            simulate(track, capacity_ah, self.shape).take(steps)
            for track, steps in zip(tracks, self._steps, strict=True)
        ]
        self.points = Points(*map(np.concatenate, zip(*picked, strict=True)))
        self.layout = Layout(temperature_rows(self.points.temperature_c, self.importance_s))
        self._solver = Solver(self.layout, typical)
        self._rows = self.layout.rows(self.points, self.shape)
        # Until there are errors to go by, expect them in the cold and near empty.
        doubt = np.maximum(1, arrhenius(self.points.temperature_c, 2500.0))
        self._weight = self.importance_s / doubt**2 * np.where(self.points.soc < 0.12, 0.1, 1)

    def reshape(self, shape: Shape) -> None:
        if shape.hysteresis_soc != self.shape.hysteresis_soc:
            states = [
                hysteresis_state(track, self.capacity_ah, shape.hysteresis_soc)[steps]
                for track, steps in zip(self.tracks, self._steps, strict=True)
            ]
            self.points = self.points._replace(hysteresis=np.concatenate(states))
        self.shape = shape
        self._rows = self.layout.rows(self.points, shape)

    def solve(self, without: Sequence[int] = ()) -> Array:
        """The best parameters, with some tracks left out if asked."""
        size = self.layout.resistance.stop
        weight = np.where(np.isin(self.track_of, without), 0.0, self._weight)
        data = normal_equations(self._rows, self.points.voltage_v, weight, size)
        return self._solver.solve(data)

    def _local_variance(self, parameters: Array) -> Array:
        """In units of a good fit's, and never below 1."""
        squares = ((self.points.voltage_v - self._rows.times(parameters)) / GOOD_FIT_V) ** 2
        width = max(5, round(ERROR_WINDOW_S / self.importance_s.mean()))
        by_track = np.split(squares, np.flatnonzero(np.diff(self.track_of)) + 1)
        return 1 + np.concatenate([uniform_filter1d(each, width) for each in by_track])

    def reweigh(self, parameters: Array) -> None:
        self._weight = self.importance_s * 2 / self._local_variance(parameters)

    def misfit(self, parameters: Array) -> float:
        """The loss that reweighing lowers."""
        return float(
            np.average(np.log(self._local_variance(parameters)), weights=self.importance_s)
        )

    def held_out(self) -> list[Residual]:
        """Each step as a fit without it predicts it."""
        folds = self._folds()
        fold_of = np.concatenate([f[steps] for f, steps in zip(folds, self._steps, strict=True)])
        size, voltage_v = self.layout.resistance.stop, self.points.voltage_v
        everything = normal_equations(self._rows, voltage_v, self._weight, size)
        solutions = np.zeros((BLOCK_FOLDS + MAX_LOG_FOLDS, size))
        for fold in np.unique(np.concatenate(folds)):
            inside = fold_of == fold
            rows = self._rows._make(each[inside] for each in self._rows)
            own = normal_equations(rows, voltage_v[inside], self._weight[inside], size)
            solutions[fold] = self._solver.solve(everything.plus(own, -1))
        return [
            residual(track, self.capacity_ah, self.layout, self.shape, solutions, fold)
            for track, fold in zip(self.tracks, folds, strict=True)
        ]

    def _folds(self) -> list[Indices]:
        """A whole log is held out where others like it remain; else, blocks of it are."""
        dynamic = [is_dynamic(track, self.capacity_ah) for track in self.tracks]
        folds = []
        for index, track in enumerate(self.tracks):
            if dynamic[index] and sum(dynamic) >= 3:
                fold = BLOCK_FOLDS + sum(dynamic[:index]) % MAX_LOG_FOLDS
                folds.append(np.full(len(track.soc), fold))
            else:
                folds.append((track.soc // BLOCK_SOC).astype(np.intp) % BLOCK_FOLDS)
        return folds


def residual(
    track: Track,
    capacity_ah: float,
    layout: Layout,
    shape: Shape,
    solutions: Array,
    solution_of: Indices,
) -> Residual:
    """The errors on a track, where each step takes one row of `solutions` as its parameters."""
    points = simulate(track, capacity_ah, shape)

    def voltage_v(points: Points) -> Array:
        chunks = []
        for start in range(0, len(points.soc), CHUNK):
            steps = slice(start, start + CHUNK)
            columns, values = layout.rows(points.take(steps), shape)
            chunks.append(np.vecdot(values, solutions[solution_of[steps, None], columns]))
        return np.concatenate(chunks)

    model_v = voltage_v(points)
    rest_v = voltage_v(points._replace(c_rates=np.zeros_like(points.c_rates)))
    slopes_v = np.diff(solutions[:, layout.ocv]) / np.diff(OCV_SOC)
    return Residual(
        name=track.name,
        dt_s=track.dt_s,
        current_a=track.current_a,
        temperature_c=track.temperature_c,
        soc=track.soc,
        voltage_v=track.voltage_v,
        error_v=track.voltage_v - model_v,
        overpotential_v=model_v - rest_v,
        ocv_slope_v=slopes_v[solution_of, OCV_SOC[1:-1].searchsorted(track.soc)],
        used=track.used,
    )

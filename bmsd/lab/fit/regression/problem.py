"""All tracks as one weighted regression, and its held-out errors."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.ndimage import uniform_filter1d

from bmsd.cell.interface import Array
from bmsd.cell.tables import arrhenius
from bmsd.lab.fit.regression.design import Layout, Model, Points, Rows, hysteresis_state, simulate
from bmsd.lab.fit.regression.residual import LONGEST_STEP_S, Residual
from bmsd.lab.fit.regression.shape import Shape
from bmsd.lab.fit.regression.solve import Normal, Solver, normal_equations
from bmsd.lab.fit.tracks.track import Indices, Track, activity_c, is_dynamic, reaches_empty
from bmsd.lab.fit.typical import Typical

GOOD_FIT_V = 0.006
"""Stretches with a larger error than this count for less, so that they do not bend the rest."""
ERROR_WINDOW_S = 300.0
EVIDENCE = 0.01
"""The cost of one independent error of 1σ, in V²·s: about a good fit's error over its window."""
BUSY_C, IDLE_C, REST_SHARE = 0.4, 0.005, 0.3
ROW_SPACING_K = 12.0
LEAST_INSTANT_V, CLEAR_SIGMAS = 0.001, 3.0
MAX_LOG_FOLDS, BLOCK_FOLDS, BLOCK_SOC = 16, 4, 0.04


def importance_s(track: Track, capacity_ah: float) -> Array:
    """What each step is worth. Days of rest or trickle must not outweigh an hour of work."""
    busy_c = np.maximum(activity_c(track, capacity_ah), np.abs(track.current_a) / capacity_ah)
    # The first hour of a rest tells polarisation from the OCV.
    busy_c = np.maximum(busy_c, REST_SHARE * activity_c(track, capacity_ah, 3600.0))
    share = np.minimum(1.0, (busy_c + IDLE_C) / BUSY_C)
    worth: Array = np.minimum(track.dt_s, LONGEST_STEP_S) * share * track.used
    return worth


def temperature_rows(temperature_c: Array, weight: Array) -> Array:
    low, high = np.quantile(temperature_c, [0.01, 0.99], weights=weight, method="inverted_cdf")
    if high - low < ROW_SPACING_K / 2:
        return np.array([round((low + high) / 2)], float)
    return np.linspace(low, high, 1 + max(1, round((high - low) / ROW_SPACING_K))).round()


def depth(tracks: Sequence[Track], capacity_ah: float, typical: Typical) -> float:
    """The charge from full to empty over the stated capacity; 1 where the logs do not show it."""
    lowest = min(float(track.soc.min()) for track in tracks)
    is_seen = any(reaches_empty(track, capacity_ah, typical.empty_v) for track in tracks)
    return round(1 - lowest if is_seen else max(1.0, 1 - lowest), 2)


class Problem:
    """At most `budget` steps stand for the tracks, drawn evenly by their importance."""

    def __init__(
        self,
        tracks: Sequence[Track],
        capacity_ah: float,
        typical: Typical,
        shape: Shape,
        budget: int,
    ) -> None:
        self.tracks, self.capacity_ah = tracks, capacity_ah
        worth = [importance_s(track, capacity_ah) for track in tracks]
        self._quantum_s = max(0.5, sum(float(each.sum()) for each in worth) / budget)
        # Drawing on a fixed beat could fall in step with a periodic load.
        random = np.random.default_rng(0)
        self.steps, weights = [], []
        for each in worth:
            beats = np.arange(np.floor(each.sum() / self._quantum_s))
            marks = (beats + random.random(len(beats))) * self._quantum_s
            steps, draws = np.unique(np.cumsum(each).searchsorted(marks), return_counts=True)
            self.steps.append(steps)
            weights.append(draws * self._quantum_s)
        self.importance_s: Array = np.concatenate(weights)
        self.track_of = np.repeat(np.arange(len(tracks)), [len(steps) for steps in self.steps])
        self.shape = shape
        picked = [
            simulate(track, capacity_ah, self.shape).take(steps)
            for track, steps in zip(tracks, self.steps, strict=True)
        ]
        points = Points(*map(np.concatenate, zip(*picked, strict=True)))
        # Without its column, the instantaneous hysteresis stays at its prior of 0.
        self._current_sign = points.current_sign
        self.points = points._replace(current_sign=np.zeros_like(points.soc))
        rows_c = temperature_rows(self.points.temperature_c, self.importance_s)
        self.layout = Layout(rows_c, len(shape.elements), depth(tracks, capacity_ah, typical))
        self._solver = Solver(self.layout, shape, typical)
        self._rows = self.layout.rows(self.points, self.shape)
        # Until there are errors to go by, expect them in the cold and near empty.
        doubt = np.maximum(1, arrhenius(self.points.temperature_c, 2500.0))
        self._weight = self.importance_s / doubt**2 * np.where(self.points.soc < 0.12, 0.1, 1)

    def hysteresis(self, shape: Shape) -> Array:
        states = [
            hysteresis_state(track, self.capacity_ah, shape)[steps]
            for track, steps in zip(self.tracks, self.steps, strict=True)
        ]
        return np.concatenate(states)

    def reshape(self, shape: Shape, soc: Array) -> None:
        self.shape = shape
        self.points = self.points._replace(soc=soc, hysteresis=self.hysteresis(shape))
        self._rows = self.layout.rows(self.points, shape)

    def admit_instant_hysteresis(self) -> None:
        """Adds M₀·s to the model, if the logs show it clearly."""
        without = self.points, self._rows
        self.points = self.points._replace(current_sign=self._current_sign)
        self._rows = self.layout.rows(self.points, self.shape)
        parameters, column = self.solve().parameters, self.layout.instant_hysteresis
        sigma_v = self.sigma_v(np.eye(1, len(parameters), column))
        if parameters[column] < max(LEAST_INSTANT_V, CLEAR_SIGMAS * sigma_v):
            self.points, self._rows = without

    def solve(self) -> Model:
        return self._model(self._normal(slice(None)))

    def cost(self, model: Model) -> float:
        """What `solve` lowers."""
        return float(self._weight @ self._error_v(model) ** 2) + self._solver.penalty(
            model.parameters
        )

    def reduced(self, model: Model, jacobian: Array) -> Normal:
        """Normal equations for further parameters, where the tables follow them."""
        weighted, (columns, values) = jacobian * self._weight[:, None], self._rows
        size = self.layout.resistance.stop
        cross = np.column_stack(
            [
                np.bincount(columns.ravel(), (values * each[:, None]).ravel(), size)
                for each in weighted.T
            ]
        )
        matrix = weighted.T @ jacobian - self._solver.absorbed(cross.astype(float))
        return Normal(matrix, weighted.T @ self._error_v(model))

    def sigma_v(self, probes: Array) -> float:
        """The RMS of the σ that the last solution leaves in `probes @ parameters`."""
        return float(np.sqrt(EVIDENCE * self._solver.absorbed(probes.T).diagonal().mean()))

    def reweigh(self, model: Model) -> None:
        squares = (self._error_v(model) / GOOD_FIT_V) ** 2
        width = max(5, round(ERROR_WINDOW_S / self.importance_s.mean()))
        by_track = np.split(squares, np.flatnonzero(np.diff(self.track_of)) + 1)
        local = np.concatenate([uniform_filter1d(each, width) for each in by_track])
        self._weight = self.importance_s * 2 / (1 + local)

    def held_out(self) -> list[Residual]:
        """Each step as a fit without it predicts it."""
        folds = self._folds()
        fold_of = np.concatenate([f[steps] for f, steps in zip(folds, self.steps, strict=True)])
        everything = self._normal(slice(None))
        models = {
            fold: self._model(everything.less(self._normal(np.flatnonzero(fold_of == fold))))
            for fold in np.unique(np.concatenate(folds)).tolist()
        }
        return [
            residual(track, self.capacity_ah, models, fold)
            for track, fold in zip(self.tracks, folds, strict=True)
        ]

    def _normal(self, steps: Indices | slice) -> Normal:
        rows = Rows(self._rows.columns[steps], self._rows.values[steps])
        size = self.layout.resistance.stop
        return normal_equations(rows, self.points.voltage_v[steps], self._weight[steps], size)

    def _model(self, data: Normal) -> Model:
        return Model(self.layout, self.shape, self._solver.solve(data))

    def _error_v(self, model: Model) -> Array:
        return self.points.voltage_v - self._rows.times(model.parameters)

    def _folds(self) -> list[Indices]:
        """Held out are whole logs where others like them remain; else quarters, or SOC blocks."""
        dynamic = [is_dynamic(track, self.capacity_ah) for track in self.tracks]
        folds = []
        for index, track in enumerate(self.tracks):
            if dynamic[index] and sum(dynamic) >= 3:
                fold = BLOCK_FOLDS + sum(dynamic[:index]) % MAX_LOG_FOLDS
                folds.append(np.full(len(track.soc), fold))
            elif _legs(track.soc) >= BLOCK_FOLDS:
                share = track.travel_soc / (track.travel_soc[-1] + 1e-9)
                folds.append((BLOCK_FOLDS * share).astype(np.intp))
            else:
                folds.append((track.soc // BLOCK_SOC).astype(np.intp) % BLOCK_FOLDS)
        return folds


def _legs(soc: Array) -> int:
    """How often a log goes between the top and the bottom of its own range."""
    level = (soc - soc.min()) / max(np.ptp(soc), 1e-9)
    return int(np.count_nonzero(np.diff(level[(level > 0.75) | (level < 0.4)] > 0.5)))


def residual(
    track: Track, capacity_ah: float, models: Mapping[int, Model], model_of: Indices
) -> Residual:
    """The errors on a track, where each step takes one of some models of the same shape."""
    points = simulate(track, capacity_ah, next(iter(models.values())).shape)
    model_v, rest_v = np.empty((2, len(track.soc)))
    for key in np.unique(model_of).tolist():
        model, steps = models[key], np.flatnonzero(model_of == key)
        some = points.take(steps)
        model_v[steps] = model.voltage_v(some)
        rest_v[steps] = model.voltage_v(some._replace(c_rates=np.zeros_like(some.c_rates)))
    return Residual(
        name=track.name,
        dt_s=track.dt_s,
        current_a=track.current_a,
        temperature_c=track.temperature_c,
        soc=track.soc,
        voltage_v=track.voltage_v,
        error_v=track.voltage_v - model_v,
        overpotential_v=model_v - rest_v,
        used=track.used,
    )

"""Bounded least squares for the tables, with a prior that fills in what the logs leave open."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from bmsd.cell.interface import Array
from bmsd.lab.fit.design import ELEMENTS, OCV_SOC, TABLE_SOC, TEMPERATURE_UNIT_K, Layout, Rows
from bmsd.lab.fit.typical import Typical

MIN_SLOPE_V = 0.01
MIN_SERIES_OHM_AH = 0.002
MIN_V_PER_K = -0.003

# Each penalty weighs as much as this many seconds of a log that fits well.
OCV_SLOPE = 0.03
OCV_BEND = 0.1
ENTROPY_SIZE, ENTROPY_STEP = 300.0, 1000.0
HYSTERESIS_SIZE, HYSTERESIS_STEP = 10.0, 100.0
RESISTANCE_SIZE, RESISTANCE_SOC_STEP, RESISTANCE_TEMPERATURE_STEP = 0.1, 10.0, 3.0


class Normal(NamedTuple):
    """Normal equations: the best parameters solve `matrix @ parameters = vector`."""

    matrix: Array
    vector: Array

    def plus(self, other: "Normal", sign: float = 1.0) -> "Normal":
        return Normal(self.matrix + sign * other.matrix, self.vector + sign * other.vector)


def normal_equations(rows: Rows, voltage_v: Array, weight: Array, size: int) -> Normal:
    matrix, vector = np.zeros((size, size)), np.zeros(size)
    # Rows between the same knots share their columns, so each such group is one dense product.
    pattern = rows.columns[:, 0] * size + rows.columns[:, -1]
    order = np.argsort(pattern, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(pattern[order])) + 1):
        if len(group):
            values, columns = rows.values[group], rows.columns[group[0]]
            weighted = values.T * weight[group]
            matrix[np.ix_(columns, columns)] += weighted @ values
            vector[columns] += weighted @ voltage_v[group]
    return Normal(matrix, vector)


def _steps(size: int) -> Array:
    difference = np.diff(np.eye(size), axis=0)
    return difference.T @ difference


class Solver:
    """Keeps the OCV rising, and hysteresis and resistances positive."""

    def __init__(self, layout: Layout, typical: Typical) -> None:
        self._ocv = layout.ocv
        self.prior = _prior(layout, typical)
        # The OCV is solved for as its first value and its rises, which makes every bound a floor.
        self._floor = np.zeros(layout.resistance.stop)
        self._floor[layout.ocv] = 0.5, *(MIN_SLOPE_V * np.diff(OCV_SOC))
        self._floor[layout.entropy] = MIN_V_PER_K * TEMPERATURE_UNIT_K
        self._floor[layout.resistance][: layout.table_size] = MIN_SERIES_OHM_AH
        self._at_floor = np.zeros(len(self._floor), bool)

    def solve(self, data: Normal) -> Array:
        matrix, vector = data.plus(self.prior)
        backward = slice(self._ocv.stop - 1, None, -1)
        vector[backward] = vector[backward].cumsum()
        matrix[backward] = matrix[backward].cumsum(0)
        matrix[:, backward] = matrix[:, backward].cumsum(1)
        parameters = self._floor + self._non_negative(matrix, vector - matrix @ self._floor)
        parameters[self._ocv] = parameters[self._ocv].cumsum()
        return parameters

    def _non_negative(self, matrix: Array, vector: Array) -> Array:
        """A primal-dual active set, started from the last solution: a few factorisations."""
        for _ in range(25):
            free = ~self._at_floor
            solution = np.zeros(len(vector))
            solution[free] = cho_solve(cho_factor(matrix[np.ix_(free, free)]), vector[free])
            at_floor = np.where(free, solution < 0, matrix @ solution > vector)
            if np.array_equal(at_floor, self._at_floor):
                return solution
            self._at_floor = at_floor
        # That method can cycle. Lawson and Hanson's cannot, but takes far longer.
        root = cholesky(matrix)
        solution = nnls(root, solve_triangular(root, vector, trans="T"), maxiter=100_000)[0]
        self._at_floor = solution == 0
        return solution


def _prior(layout: Layout, typical: Typical) -> Normal:
    columns, rows = len(TABLE_SOC), len(layout.temperature_c)
    typical_v = np.interp(OCV_SOC, typical.soc, typical.ocv_v)
    slope = np.diff(np.eye(len(OCV_SOC)), axis=0) / np.diff(OCV_SOC)[:, None]
    # Where the curve is steep, cells differ more: there the logs get a freer hand.
    freedom = np.maximum(slope @ typical_v, 1.0)
    bend = np.diff(slope, axis=0) / np.maximum(freedom[1:], freedom[:-1])[:, None]
    slope /= freedom[:, None]
    table = (
        RESISTANCE_SIZE * np.eye(layout.table_size)
        + RESISTANCE_SOC_STEP * np.kron(np.eye(rows), _steps(columns))
        + RESISTANCE_TEMPERATURE_STEP * np.kron(_steps(rows), np.eye(columns))
    )
    matrix = block_diag(
        OCV_SLOPE * slope.T @ slope + OCV_BEND * bend.T @ bend + 1e-6 * np.eye(len(OCV_SOC)),
        ENTROPY_SIZE * np.eye(columns) + ENTROPY_STEP * _steps(columns),
        HYSTERESIS_SIZE * np.eye(columns) + HYSTERESIS_STEP * _steps(columns),
        *[table] * len(ELEMENTS),
    )
    mean = np.concatenate(
        [
            typical_v,
            np.zeros(columns),
            np.full(columns, typical.hysteresis_v),
            np.repeat([element.typical_ohm_ah for element in ELEMENTS], layout.table_size),
        ]
    )
    return Normal(matrix, matrix @ mean)

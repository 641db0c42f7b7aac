"""Bounded least squares for the tables, with a prior that fills in what the logs leave open."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve, cholesky, solve_triangular
from scipy.optimize import nnls

from bmsd.cell.interface import Array
from bmsd.lab.fit.regression.design import OCV_SOC, TABLE_SOC, TEMPERATURE_UNIT_K, Layout, Rows
from bmsd.lab.fit.regression.shape import Shape
from bmsd.lab.fit.typical import Typical

MIN_SLOPE_V = 0.01
MIN_SERIES_OHM_AH = 0.002
MIN_V_PER_K = -0.003

# Each penalty weighs as much as this many seconds of a log that fits well.
OCV_SLOPE = 0.01
OCV_BEND = 0.1
OCV_LEVEL = 100.0
ENTROPY_SIZE, ENTROPY_STEP = 50.0, 1000.0
HYSTERESIS_SIZE, HYSTERESIS_STEP = 20.0, 300.0
RESISTANCE_SIZE, RESISTANCE_SOC_STEP, RESISTANCE_TEMPERATURE_STEP = 1.0, 30.0, 30.0
SERIES_SIZE = 0.1
"""Weaker, because the series resistance includes the user's wires and contacts."""
NEAR_EMPTY_RISE = 2.0


class Normal(NamedTuple):
    """Normal equations: the best parameters solve `matrix @ parameters = vector`."""

    matrix: Array
    vector: Array

    def less(self, other: "Normal") -> "Normal":
        return Normal(self.matrix - other.matrix, self.vector - other.vector)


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
    penalty: Array = difference.T @ difference
    return penalty


class Solver:
    """Keeps the OCV rising, and hysteresis and resistances positive."""

    def __init__(self, layout: Layout, shape: Shape, typical: Typical) -> None:
        self._ocv = layout.ocv
        self._penalty, self._mean = _prior(layout, shape, typical)
        # The OCV is solved for as its first value and its rises, which makes every bound a floor.
        self._floor = np.zeros(layout.resistance.stop)
        self._floor[layout.ocv] = 0.5, *(MIN_SLOPE_V * np.diff(OCV_SOC))
        self._floor[layout.entropy] = MIN_V_PER_K * TEMPERATURE_UNIT_K
        self._floor[layout.resistance][: layout.table_size] = MIN_SERIES_OHM_AH
        self._at_floor = np.zeros(len(self._floor), bool)

    def solve(self, data: Normal) -> Array:
        matrix = self._by_rises(self._by_rises(data.matrix + self._penalty).T)
        vector = self._by_rises(data.vector + self._penalty @ self._mean)
        parameters = self._floor + self._non_negative(matrix, vector - matrix @ self._floor)
        parameters[self._ocv] = parameters[self._ocv].cumsum()
        self._matrix = matrix
        return parameters

    def penalty(self, parameters: Array) -> float:
        return float((parameters - self._mean) @ self._penalty @ (parameters - self._mean))

    def absorbed(self, cross: Array) -> Array:
        """The part of other columns' normal matrix that the last solution's tables can mimic."""
        free = ~self._at_floor
        cross = self._by_rises(cross)[free]
        part: Array = cross.T @ cho_solve(cho_factor(self._matrix[np.ix_(free, free)]), cross)
        return part

    def _by_rises(self, values: Array) -> Array:
        values, backward = values.copy(), slice(self._ocv.stop - 1, None, -1)
        values[backward] = values[backward].cumsum(0)
        return values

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
        sure: Array = nnls(root, solve_triangular(root, vector, trans="T"), maxiter=100_000)[0]
        self._at_floor = sure == 0
        return sure


def _prior(layout: Layout, shape: Shape, typical: Typical) -> tuple[Array, Array]:
    columns, rows = len(TABLE_SOC), len(layout.temperature_c)
    typical_v = np.interp(OCV_SOC, typical.soc, typical.ocv_v)
    slope = np.diff(np.eye(len(OCV_SOC)), axis=0) / np.diff(OCV_SOC)[:, None]
    # Where the curve is steep, cells differ more: there the logs get a freer hand.
    freedom = np.maximum(slope @ typical_v, 1.0)
    bend = np.diff(slope, axis=0) / np.maximum(freedom[1:], freedom[:-1])[:, None]
    slope /= freedom[:, None]
    # Toward empty, all but the series resistance rise, and by amounts that differ between cells.
    rise = 1 + NEAR_EMPTY_RISE * np.exp(-TABLE_SOC / 0.1)
    smooth = RESISTANCE_SOC_STEP * np.kron(np.eye(rows), _steps(columns))
    smooth += RESISTANCE_TEMPERATURE_STEP * np.kron(_steps(rows), np.eye(columns))
    rise, same = np.tile(rise, rows), np.eye(layout.table_size)
    series, *others = shape.elements
    matrix = block_diag(
        OCV_SLOPE * slope.T @ slope
        + OCV_BEND * bend.T @ bend
        + OCV_LEVEL * np.diag(typical.firm_soc == OCV_SOC),
        ENTROPY_SIZE * np.eye(columns) + ENTROPY_STEP * _steps(columns),
        HYSTERESIS_SIZE * np.eye(columns) + HYSTERESIS_STEP * _steps(columns),
        HYSTERESIS_SIZE,
        smooth + SERIES_SIZE * same,
        *[(smooth + RESISTANCE_SIZE * same) / np.outer(rise, rise)] * len(others),
    )
    mean = np.concatenate(
        [
            typical_v,
            np.zeros(columns),
            np.full(columns, typical.hysteresis_v),
            [0.0],
            np.full(layout.table_size, series.typical_ohm_ah),
            *(element.typical_ohm_ah * rise for element in others),
        ]
    )
    return matrix, mean

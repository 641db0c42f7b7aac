"""The ESC model with the instantaneous hysteresis term M₀·s.

    hysteresis voltage = M·h + M₀·s,    s = the sign of the last current that flowed

Wadi, Abdel-Hafez, Hashim and Hussein (2023), equation 4; Ogundana et al. (2024), equation 8. A cell
file's `hysteresis_v` is M + M₀. So `EscModel`, which has no s, is right whenever s equals h, as
after any long charge or discharge, and the term adds M₀·(s − h) to it.
"""

import math

import numpy as np

from bmsd.cell.interface import Array, Drive, Model
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell

REST_C = 0.01
"""A smaller C-rate leaves s as it is. In the papers any current sets it, and so would noise."""


class InstantHysteresisModel:
    """Implements `Model`. The states are those of `EscModel`, and then s."""

    def __init__(self, cell: Cell) -> None:
        self._inner = EscModel(cell)
        self._instant_v = cell.ocv.instant_hysteresis_v or 0.0
        self._rest_a = REST_C * cell.capacity_ah
        self.state_names: tuple[str, ...] = (*self._inner.state_names, "current_sign")

    def rest_state(self, soc: Array) -> Array:
        return _append(self._inner.rest_state(soc), 0.0)

    def propagate(self, state: Array, drive: Drive) -> Array:
        sign = math.copysign(1.0, drive.current_a) if self._flows(drive) else state[..., -1]
        return _append(self._inner.propagate(state[..., :-1], drive), sign)

    def transition(self, drive: Drive) -> Array:
        return _append(self._inner.transition(drive), 0.0 if self._flows(drive) else 1.0)

    def measure(self, state: Array, drive: Drive) -> Array:
        return self._inner.measure(state[..., :-1], drive) + self._added_v(state)

    def linearise(self, state: Array, drive: Drive) -> tuple[Array, Array]:
        voltage_v, jacobian = self._inner.linearise(state[..., :-1], drive)
        jacobian[..., -1] -= self._instant_v
        return voltage_v + self._added_v(state), _append(jacobian, self._instant_v)

    def _flows(self, drive: Drive) -> bool:
        return drive.dt_s > 0 and abs(drive.current_a) > self._rest_a

    def _added_v(self, state: Array) -> Array:
        return self._instant_v * (state[..., -1] - state[..., -2])


def model_of(cell: Cell) -> Model:
    """The model with every term that the cell's file has."""
    return InstantHysteresisModel(cell) if cell.ocv.instant_hysteresis_v else EscModel(cell)


def _append(values: Array, last: Array | float) -> Array:
    joined = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    joined[..., :-1], joined[..., -1] = values, last
    return joined

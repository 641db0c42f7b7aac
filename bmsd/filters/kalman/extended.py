"""`ekf`, `iekf` and `llkf`: the filters that linearise the voltage."""

import math

import numpy as np
from pydantic import Field

from bmsd.cell.interface import Array, Drive, Model
from bmsd.filters.kalman.base import KalmanFilter, within_limits
from bmsd.filters.kalman.noise import Noise
from bmsd.filters.kalman.settings import KalmanSettings

SMALLEST_SIZE, LARGEST_SIZE = 0.05, 1.5
LARGEST_EXPONENT = 0.1


class OneCellFilter(KalmanFilter):
    """`ekf` for a batch of one. Plain floats in place of broadcasts save a sixth of the step."""

    def _correct(self, drive: Drive, voltage_v: Array) -> None:
        self._predicted_v, jacobian = self.model.linearise(self._state, drive)
        cross = jacobian.dot(self._covariance[0])
        noise = self.noise.voltage_variance.item() * self.noise.repeats(drive.dt_s)
        sigma = math.sqrt(cross.dot(jacobian.T).item() + noise)
        pull = cross / sigma
        self._state += pull * ((voltage_v.item() - self._predicted_v.item()) / sigma)
        self._state[0, 0] = min(max(self._state.item(0), 0.0), 1.0)
        self._covariance -= pull.T.dot(pull)[None]


class InvariantFilter(KalmanFilter):
    """Wadi, Abdel-Hafez, Hashim and Hussein, "An Invariant Method for Electric Vehicle Battery
    State-of-Charge Estimation Under Dynamic Drive Cycles" (2023): x ← x·exp(sign(x)·K·z).

    That update moves a state by about |x|·K·z: not at all from zero, and too far where x or K·z
    is large. So states are first divided by their scale, which also makes the result free of the
    cell's size, and a state takes the plain update x + K·z while |x| is outside 0.05 to 1.5 or
    |K·z| is above 0.1.
    """

    def _shift(self, correction: Array) -> None:
        state, scale = self._state, self.noise.scale
        size, exponent = np.abs(state) / scale, np.sign(state) * correction / scale
        is_safe = (size > SMALLEST_SIZE) & (size < LARGEST_SIZE)
        is_safe &= np.abs(exponent) < LARGEST_EXPONENT
        multiplied = state * np.exp(exponent * is_safe)
        self._state = within_limits(np.where(is_safe, multiplied, state + correction))


class LocallyLinearFilter(KalmanFilter):
    """The baseline of Imran, Li and Flaih, "An Enhanced Lithium-Ion Battery Model for Estimating
    the State of Charge and Degraded Capacity Using an Optimized Extended Kalman Filter" (2020):
    a linear Kalman filter on a model that is straight between a few values of SOC.

    The paper keeps one intercept for all segments; here each has its own, so that the voltage is
    continuous. Segments are shorter near empty and full, where every OCV curve bends.
    """

    def __init__(self, model: Model, capacity_ah: float, noise: Noise, segments: int) -> None:
        super().__init__(model, capacity_ah, noise)
        knots = (1 - np.cos(np.linspace(0, np.pi, segments + 1))) / 2
        self._inner_knots = knots[1:-1]
        self._ends = np.array([knots[:-1], knots[1:]])

    def _observe(self, drive: Drive) -> tuple[Array, Array, Array]:
        soc = self._state[:, 0]
        ends = np.array([self._state, self._state])
        ends[..., 0] = low, high = self._ends[:, self._inner_knots.searchsorted(soc)]
        (low_v, high_v), (low_jacobian, high_jacobian) = self.model.linearise(ends, drive)
        share = (soc - low) / (high - low)
        jacobian = low_jacobian + share[:, None] * (high_jacobian - low_jacobian)
        jacobian[:, 0] = (high_v - low_v) / (high - low)
        cross = np.vecdot(self._covariance, jacobian[:, None])
        return low_v + share * (high_v - low_v), cross, np.vecdot(cross, jacobian)


class EkfSettings(KalmanSettings):
    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        kind = OneCellFilter if len(noise.voltage_variance) == 1 else KalmanFilter
        return kind(model, capacity_ah, noise)


class IekfSettings(KalmanSettings):
    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        return InvariantFilter(model, capacity_ah, noise)


class LlkfSettings(KalmanSettings):
    segments: int = Field(16, ge=1, le=1000)
    """How many straight pieces stand for the curve of voltage over SOC."""

    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        return LocallyLinearFilter(model, capacity_ah, noise, self.segments)

"""`robust` and `robust-correlated`: their covariance is an upper bound on the true one.

Wang, Shen, Wang, Alsaadi and Alharbi, "State-of-Charge Estimation for Li-ion Batteries With
Uncertain Parameters and Uncorrelated/Correlated Noises: A Recursive Approach" (2021). The true
transition is A + M·F·N with any |F| ≤ 1, and Ξ bounds the covariance of the error, to the first
order in the OCV curve. Departures:

- The paper states M and γ₂ (γ₄) for one step. Here both are in proportion to the step's length,
  so that the bound is the same at any sample rate.
- SOC and hysteresis cannot be told apart at rest, and there Ξ grows exponentially. It is cut
  where it has come to say nothing: at a σ of 0.5 for SOC, and of their scale for other states.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from bmsd.cell.interface import Array, Drive, Model
from bmsd.filters.kalman.base import WIDEST_SIGMA, KalmanFilter
from bmsd.filters.kalman.noise import SHORTEST_STEP_S, Noise, diagonal_matrix
from bmsd.filters.kalman.settings import KalmanSettings

TINY = 1e-150


@dataclass(frozen=True)
class Uncertainty:
    """M and N of the paper, (n,) each, and the free scalars of its bounds."""

    relaxing: Array
    """M for a step in which a state relaxes fully."""
    per_s: Array
    """What M gains besides, each second."""
    weights: Array
    """N."""
    gamma_per_s: float
    """γ₂ and γ₄: they bound the product of the error and the effect of the uncertainty."""
    gamma_state: float = 0.3
    """γ₁ and γ₃: they bound the product of the error and the estimate."""

    def direction(self, decay: Array, dt_s: float) -> Array:
        """M for one step."""
        return self.relaxing * (1 - decay) + self.per_s * dt_s


class RobustFilter(KalmanFilter):
    """Theorem 3.4. Given the predicted Ξ, the update is that of the extended filter."""

    def __init__(
        self, model: Model, capacity_ah: float, noise: Noise, uncertainty: Uncertainty
    ) -> None:
        self.uncertainty = uncertainty
        self._widest = np.append(WIDEST_SIGMA, noise.scale[1:]) ** 2
        super().__init__(model, capacity_ah, noise)

    def _predict(self, drive: Drive) -> None:
        bound = self._predicted_bound(self.model.transition(drive), drive.dt_s)
        self._state = self.model.propagate(self._state, drive)
        self._covariance = bound
        excess = bound.diagonal(0, 1, 2) / self._widest
        if excess.max() > 1:
            self._narrow(np.maximum(excess, 1.0) ** -0.5)

    def _predicted_bound(self, decay: Array, dt_s: float) -> Array:
        doubt = self.uncertainty
        gamma = doubt.gamma_per_s * max(dt_s, SHORTEST_STEP_S)
        direction = doubt.direction(decay, dt_s)
        # N·Θ·Nᵀ, where Θ bounds E[x·xᵀ].
        size = (1 + doubt.gamma_state) * (self._covariance @ doubt.weights @ doubt.weights)
        size += (1 + 1 / doubt.gamma_state) * (self._state @ doubt.weights) ** 2
        bound: Array = self._covariance * ((1 + gamma) * (decay[:, None] * decay))
        bound += ((1 + 1 / gamma) * size)[:, None, None] * (direction[:, None] * direction)
        bound += diagonal_matrix(self.noise.process(decay, dt_s))
        return bound

    def _narrow(self, factor: Array) -> None:
        """Multiply the error of each state by its factor."""
        self._covariance *= factor[:, :, None] * factor[:, None]


class CorrelatedRobustFilter(RobustFilter):
    """Theorem 3.7: each noise is correlated with that of the step before.

    Equation 31 is printed transposed: the gain is (Ξ·Hᵀ − A·K·R₍k,k+1₎)/Ω. The paper leaves γ₅
    free; here it is the value that makes its two terms smallest, with states in their scale.
    """

    CARRIED = (*RobustFilter.CARRIED, "process_echo", "voltage_echo")

    def __init__(
        self,
        model: Model,
        capacity_ah: float,
        noise: Noise,
        uncertainty: Uncertainty,
        correlation: float,
    ) -> None:
        self._correlation = correlation
        super().__init__(model, capacity_ah, noise, uncertainty)

    def place(self, state: Array, covariance: Array) -> None:
        super().place(state, covariance)
        # The covariance of the error with the last step's noises, each scaled to a σ of 1.
        self._process_echo: Array = np.zeros_like(covariance)
        self._voltage_echo: Array = np.zeros_like(state)

    def _check_saved(self, arrays: Mapping[str, Array]) -> None:
        super()._check_saved(arrays)
        sigma = np.sqrt(arrays["covariance"].diagonal(0, 1, 2))
        echo = np.maximum(np.abs(arrays["process_echo"]).max(-1), np.abs(arrays["voltage_echo"]))
        if np.any(echo > 1.001 * sigma):
            raise ValueError("the saved correlations exceed 1")

    def _predicted_bound(self, decay: Array, dt_s: float) -> Array:
        bound = super()._predicted_bound(decay, dt_s)
        sigma = np.sqrt(self.noise.process(decay, dt_s))
        shared = decay[:, None] * self._process_echo * (self._correlation * sigma)[:, None]
        bound += shared + shared.mT
        bound += self._uncertain_echo(self.uncertainty.direction(decay, dt_s), sigma)
        self._process_echo = diagonal_matrix(sigma)
        self._voltage_echo = self._voltage_echo * decay
        return bound

    def _uncertain_echo(self, direction: Array, sigma: Array) -> Array:
        """γ₅·N·Nᵀ·M·Mᵀ + Q₍k−1,k₎·Q₍k−1,k₎ᵀ/γ₅."""
        scale = self.noise.scale
        weights, scaled = self.uncertainty.weights * scale, direction / scale
        lagged = self._correlation * sigma**2 / scale**2
        reach = weights @ weights
        gamma = np.sqrt((np.vecdot(lagged, lagged) + TINY) / (reach * (scaled @ scaled) + TINY))
        along = (gamma * reach)[:, None, None] * (direction[:, None] * direction)
        terms: Array = along + diagonal_matrix((lagged * scale) ** 2 / gamma[:, None])
        return terms

    def _narrow(self, factor: Array) -> None:
        super()._narrow(factor)
        self._process_echo *= factor[:, :, None]
        self._voltage_echo *= factor

    def _correct(self, drive: Drive, voltage_v: Array) -> None:
        self._predicted_v, jacobian = self.model.linearise(self._state, drive)
        noise = self.noise.voltage_variance * self.noise.repeats(drive.dt_s)
        sigma = np.sqrt(noise)[:, None]
        shared = self._voltage_echo * (self._correlation * sigma)
        cross = np.vecdot(self._covariance, jacobian[:, None]) + shared
        variance = np.vecdot(cross + shared, jacobian) + noise
        self._update(cross, variance, voltage_v - self._predicted_v)
        gain = cross / variance[:, None]
        self._process_echo -= gain[:, :, None] * (jacobian[:, None] @ self._process_echo)
        self._voltage_echo = -gain * sigma


class RobustSettings(KalmanSettings):
    relaxation_error: float = Field(0.02, ge=0, le=1)
    """How far each RC and hysteresis state may settle from the model, as a share of their mean."""
    count_error: float = Field(0.002, ge=0, le=1)
    """How wrong the count of charge may be, as a share of the recent current."""
    gamma_per_s: float = Field(3e-4, ge=1e-9, le=1)
    """How fast the bound grows by itself. A lower value weighs the two errors above more."""

    def uncertainty(self, noise: Noise) -> Uncertainty:
        """N takes the mean of the relaxing states, each in its scale: about the recent C-rate."""
        is_soc = np.arange(len(noise.scale)) == 0
        return Uncertainty(
            relaxing=self.relaxation_error * noise.scale,
            per_s=self.count_error / 3600 * is_soc,
            weights=~is_soc / (noise.scale * max(len(is_soc) - 1, 1)),
            gamma_per_s=self.gamma_per_s,
        )

    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        return RobustFilter(model, capacity_ah, noise, self.uncertainty(noise))


class RobustCorrelatedSettings(RobustSettings):
    correlation: float = Field(0.4, ge=-0.5, le=0.5)
    """Of each noise with its value one sample before. Over one step only, ±0.5 is the limit."""

    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        uncertainty = self.uncertainty(noise)
        return CorrelatedRobustFilter(model, capacity_ah, noise, uncertainty, self.correlation)

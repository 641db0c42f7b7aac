"""`ukf` and `cdkf`, and the sigma points that the cubature filters share with them."""

from functools import cache
from typing import NamedTuple

import numpy as np
from pydantic import Field

from bmsd.cell.interface import Array, Drive, Model
from bmsd.filters.kalman.base import KalmanFilter
from bmsd.filters.kalman.noise import Noise
from bmsd.filters.kalman.settings import KalmanSettings


class Rule(NamedTuple):
    """The mean, and two points on each axis of the covariance.

    Each outer point weighs 1/(2·reach²), and the centre takes the rest.
    """

    reach: float
    """How many σ the outer points lie from the mean."""
    centre_bonus: float = 0.0
    """What the centre weighs in the variance beyond its weight in the mean."""

    @classmethod
    def cubature(cls, size: int) -> "Rule":
        return cls(size**0.5)


class Sampled(NamedTuple):
    """The voltage over the points. Its variance is Σ slopes² + bend."""

    mean_v: Array
    slopes_v: Array
    """(batch, n): the change of voltage over one σ, along each column of the root."""
    bend: Array
    """The variance that the model's curvature adds."""


def sample_voltage(model: Model, drive: Drive, state: Array, root: Array, rule: Rule) -> Sampled:
    """The weighted sums of the textbook, regrouped by axis.

    A negative weight at the centre can then be kept from making the variance too small.
    """
    size = root.shape[-1]
    voltage_v = model.measure(state[:, None] + _offsets(size, rule.reach) @ root.mT, drive)
    differences, weights = _differences(size, rule)
    sums_v = voltage_v @ differences
    bend = np.maximum((sums_v * sums_v) @ weights, 0.0)
    return Sampled(voltage_v[:, 0] + sums_v[:, -1], sums_v[:, :size], bend)


@cache
def _differences(size: int, rule: Rule) -> tuple[Array, Array]:
    """From the points to each axis's slope, each axis's bend, and the shift of the mean.

    Then the weight of each one's square in `Sampled.bend`.
    """
    slopes = _offsets(size, 1.0) / (2 * rule.reach)
    bends = np.abs(slopes) / rule.reach
    bends[0] = -1 / rule.reach**2
    weights = np.repeat([0.0, rule.reach**2, rule.centre_bonus - 1], [size, size, 1])
    return np.column_stack([slopes, bends, bends.sum(1)]), weights


@cache
def _offsets(size: int, reach: float) -> Array:
    return reach * np.vstack([np.zeros(size), np.eye(size), -np.eye(size)])


def covariance_root(covariance: Array) -> Array:
    """S with S·Sᵀ = P. Lower triangular, so only one axis moves the SOC, unless P is singular."""
    try:
        return np.linalg.cholesky(covariance).astype(np.float64, copy=False)
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        root: Array = axes * np.sqrt(np.maximum(variances, 0))[:, None]
        return root


def observe_by_points(
    model: Model, drive: Drive, state: Array, covariance: Array, rule: Rule
) -> tuple[Array, Array, Array]:
    """What `KalmanFilter._observe` returns, without a Jacobian."""
    root = covariance_root(covariance)
    mean_v, slopes_v, bend = sample_voltage(model, drive, state, root, rule)
    return mean_v, np.vecdot(root, slopes_v[:, None]), np.vecdot(slopes_v, slopes_v) + bend


class SigmaPointFilter(KalmanFilter):
    """Points are drawn for the voltage only: through the affine prediction they change nothing."""

    def __init__(self, model: Model, capacity_ah: float, noise: Noise, rule: Rule) -> None:
        super().__init__(model, capacity_ah, noise)
        self.rule = rule

    def _observe(self, drive: Drive) -> tuple[Array, Array, Array]:
        return observe_by_points(self.model, drive, self._state, self._covariance, self.rule)


class UkfSettings(KalmanSettings):
    """The unscented filter, with scaled points."""

    alpha: float = Field(0.5, ge=1e-3, le=1)
    """How far the points spread: alpha·√(states + kappa) σ."""
    beta: float = Field(2.0, ge=0, le=10)
    """The centre's extra weight in the variance; 2 suits a Gaussian."""
    kappa: float = Field(0.0, ge=0, le=10)
    """Spreads the points further."""

    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        reach = self.alpha * (len(model.state_names) + self.kappa) ** 0.5
        rule = Rule(reach, 1 - self.alpha**2 + self.beta)
        return SigmaPointFilter(model, capacity_ah, noise, rule)


class CdkfSettings(KalmanSettings):
    """The central-difference filter of Ogundana, Terala, Amarasinghe, Xiang and Foo, "Electric
    Vehicle Battery State of Charge Estimation With an Ensemble Algorithm Using Central Difference
    Kalman Filter (CDKF) and Non-Linear Autoregressive With Exogenous Input (NARX)" (2024).

    Their Algorithm 2 swaps the weights of the centre and the outer points; these sum to 1.
    """

    gamma: float = Field(3**0.5, ge=1, le=5)
    """How many σ the points lie from the mean; √3 suits a Gaussian."""

    def build(self, model: Model, capacity_ah: float, noise: Noise) -> KalmanFilter:
        return SigmaPointFilter(model, capacity_ah, noise, Rule(self.gamma))

"""`dekf`, `dckf`, `edekf` and `edckf`: one filter for the cell's states, another for R.

Wadi, Abdel-Hafez and Hussein, "Computationally Efficient State-of-Charge Estimation in Li-Ion
Batteries Using Enhanced Dual-Kalman Filter" (2022). The model is that of `joint.py`.
"""

import math
from collections.abc import Mapping
from typing import ClassVar

import numpy as np
from pydantic import Field

from bmsd.cell.interface import Array, Drive
from bmsd.filters.kalman.base import KalmanFilter
from bmsd.filters.kalman.joint import JekfSettings, JointFilter, ResistanceModel
from bmsd.filters.kalman.noise import SHORTEST_STEP_S, Noise, diagonal_matrix
from bmsd.filters.kalman.sigma_point import Rule, observe_by_points

LEAST_VOLTAGE_SHARE = 0.25
"""The matched voltage variance stays above this share of the configured one."""


class DualFilter(JointFilter):
    """The two filters are the two blocks of one covariance, and see the same innovation.

    The voltage is linear in R, so for R the cubature filter and the extended one are the same.
    """

    def __init__(
        self, model: ResistanceModel, capacity_ah: float, noise: Noise, by_cubature: bool
    ) -> None:
        size = len(model.state_names)
        self._rule = Rule.cubature(size - 1) if by_cubature else None
        self._filter_of = (np.arange(size) == size - 1).astype(int)
        """For each state, 0 in the filter of the cell's states and 1 in that of R."""
        self._blocks = (self._filter_of[:, None] == self._filter_of).astype(float)
        super().__init__(model, capacity_ah, noise)

    def place(self, state: Array, covariance: Array) -> None:
        super().place(state, covariance * self._blocks)

    def _observe(self, drive: Drive) -> tuple[Array, Array, Array]:
        if self._rule is None:
            return super()._observe(drive)
        return observe_by_points(self.model, drive, self._state, self._covariance, self._rule)

    def _correct(self, drive: Drive, voltage_v: Array) -> None:
        self._correct_both(drive, voltage_v, self.noise.voltage_variance[:, None])

    def _correct_both(
        self, drive: Drive, voltage_v: Array, voltage_variance: Array
    ) -> tuple[Array, Array]:
        """Returns K·innovation (batch, n), and H·P·Hᵀ of each filter (batch, 2)."""
        self._predicted_v, cross, total = self._observe(drive)
        explained = np.empty((self._batch, 2))
        explained[:, 1] = cross[:, -1] * drive.current_a
        explained[:, 0] = total - explained[:, 1]
        variance = explained + voltage_variance * self.noise.repeats(drive.dt_s)
        sigma = np.sqrt(variance).take(self._filter_of, 1)
        pull = cross / sigma
        correction = pull * (voltage_v - self._predicted_v)[:, None] / sigma
        self._shift(correction)
        self._covariance -= pull[:, :, None] * pull[:, None] * self._blocks
        return correction, explained


class AdaptiveDualFilter(DualFilter):
    """Each filter matches its Q and R to the innovations (the paper's equations 13 and 14).

    The paper's R = v² − H·P·Hᵀ is negative whenever the innovation v is small, and its Q falls to
    zero, which stops the filter from ever correcting itself again. So both have floors, taken
    from the settings. Q is matched on its diagonal, and the forgetting is stated as a time.
    """

    CARRIED = (*DualFilter.CARRIED, "matched_drift", "matched_variance", "weight")

    def __init__(
        self, model: ResistanceModel, capacity_ah: float, noise: Noise, settings: "EdekfSettings"
    ) -> None:
        self._settings = settings
        self._least_variance = LEAST_VOLTAGE_SHARE * noise.voltage_variance[:, None]
        super().__init__(model, capacity_ah, noise, settings.BY_CUBATURE)

    def _assume(self, soc: float | Array, sigma: float, temperature_c: float) -> None:
        super()._assume(soc, sigma, temperature_c)
        self._matched_drift: Array = np.zeros_like(self.noise.drift)
        self._matched_variance: Array = np.repeat(self.noise.voltage_variance[:, None], 2, 1)
        # With momentum, the first samples are averaged evenly: α = (1 − β)/(1 − βᵏ).
        self._weight: Array = np.array(0.0 if self._settings.momentum else 1.0)

    def _check_saved(self, arrays: Mapping[str, Array]) -> None:
        super()._check_saved(arrays)
        if np.any(arrays["matched_drift"] < 0) or not 0 <= arrays["weight"] <= 1:
            raise ValueError("the saved noise levels are out of range")

    def _predict(self, drive: Drive) -> None:
        super()._predict(drive)
        above_floor = np.maximum(self._matched_drift - self.noise.drift, 0.0)
        # One wild innovation before a long step must not open a state wider than "unknown".
        added = np.minimum(above_floor * drive.dt_s, self._unknown_variance())
        self._covariance += diagonal_matrix(added)

    def _correct(self, drive: Drive, voltage_v: Array) -> None:
        variance = np.maximum(self._matched_variance, self._least_variance)
        correction, explained = self._correct_both(drive, voltage_v, variance)
        dt_s = max(drive.dt_s, SHORTEST_STEP_S)
        fresh = -math.expm1(-dt_s / self._settings.forgetting_s)
        self._weight = self._weight + fresh * (1 - self._weight)
        alpha = fresh / self._weight
        # Faster samples share one voltage error, so their corrections add up as they are, and
        # not as independent noise would. This is the paper's Q at one sample a second.
        drift = correction**2 / (dt_s * min(dt_s, 1.0))
        unexplained = ((voltage_v - self._predicted_v) ** 2)[:, None] - explained
        self._matched_drift += alpha * (drift - self._matched_drift)
        self._matched_variance += alpha * (unexplained - self._matched_variance)


class DekfSettings(JekfSettings):
    BY_CUBATURE: ClassVar[bool] = False

    def _filter(self, model: ResistanceModel, capacity_ah: float, noise: Noise) -> KalmanFilter:
        return DualFilter(model, capacity_ah, noise, self.BY_CUBATURE)


class DckfSettings(DekfSettings):
    BY_CUBATURE: ClassVar[bool] = True


class EdekfSettings(DekfSettings):
    forgetting_s: float = Field(600.0, ge=1, le=1e7)
    """How long an innovation counts in the matched noise levels."""
    momentum: bool = False
    """Forget the configured levels at once, and average the first innovations evenly."""

    def _filter(self, model: ResistanceModel, capacity_ah: float, noise: Noise) -> KalmanFilter:
        return AdaptiveDualFilter(model, capacity_ah, noise, self)


class EdckfSettings(EdekfSettings):
    BY_CUBATURE: ClassVar[bool] = True

"""The Kalman filter that every variant shares. A variant overrides the steps that differ.

Shapes: the state is (batch, n) and the covariance (batch, n, n).
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from bmsd.cell.interface import Array, Drive, Model
from bmsd.filters.interface import CONVERGED_SIGMA, GUESS_SIGMA, UNSEEN_SOC_PER_S
from bmsd.filters.kalman.noise import ROOM_C, Noise, diagonal_matrix
from bmsd.filters.kalman.start import search_soc
from bmsd.filters.saved import check_estimate, pack, unpack

WIDEST_SIGMA = 0.5
"""No distribution between empty and full is wider."""
NARROWEST_SIGMA = 1e-6
NO_GUESS_SIGMA = 100.0
UNKNOWN_STATE_SHARE = 0.3
"""The σ of a state whose history is unknown, as a share of its scale."""
PAST_LOAD_C = 0.3
"""The σ of the C-rate before a start is that of the first sample, up to this."""
# NumPy converts a plain float anew in every call, which costs as much as the call.
_EMPTY, _FULL = np.zeros(1), np.ones(1)


class KalmanFilter:
    """The extended Kalman filter, for one voltage per cell.

    The model's `propagate` is affine in the state, so every variant shares one prediction. The
    stops of linear hysteresis are the exception: there the model's `transition` is an average.
    """

    CARRIED: ClassVar[tuple[str, ...]] = ("state", "covariance", "predicted_v", "is_lost")
    """What `save` stores: arrays, each in the attribute of that name with an underscore before."""

    def __init__(self, model: Model, capacity_ah: float, noise: Noise) -> None:
        self.model = model
        self.capacity_ah = capacity_ah
        self.noise = noise
        self._batch = len(noise.voltage_variance)
        self._predicted_v: Array = np.zeros(self._batch)
        self._is_lost: Array = np.zeros(())
        self._assume(0.5, GUESS_SIGMA, ROOM_C)

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.model.state_names

    @property
    def state(self) -> Array:
        return self._state

    @property
    def covariance(self) -> Array:
        return self._covariance

    @property
    def predicted_voltage_v(self) -> Array:
        return self._predicted_v

    def extras(self) -> Mapping[str, Array]:
        return {}

    def start(self, drive: Drive, voltage_v: Array, soc_guess: float | Array | None) -> None:
        """The guess may differ over the batch."""
        if soc_guess is None:
            self._assume(0.5, NO_GUESS_SIGMA, drive.temperature_c)
        else:
            self._assume(soc_guess, GUESS_SIGMA, drive.temperature_c)
        self.place(self._state, self.covariance + self._past_load_covariance(drive))
        self._search(drive, voltage_v)

    def step(self, drive: Drive, voltage_v: Array) -> None:
        self._predict(drive)
        if self._is_lost:
            self._search(drive, voltage_v)
        else:
            self._correct(drive, voltage_v)

    def skip(self, duration_s: float) -> None:
        unseen = Drive(duration_s, UNSEEN_SOC_PER_S * 3600 * self.capacity_ah, ROOM_C)
        decay = self.model.transition(unseen)
        rest = self.model.rest_state(self._state[:, 0])
        covariance = self.covariance * np.outer(decay, decay)
        unknown = self._unknown_variance()
        added = np.minimum(self.noise.drift * duration_s + unknown * (1 - decay**2), unknown)
        moved = min(UNSEEN_SOC_PER_S * duration_s, WIDEST_SIGMA)
        added[:, 0] = np.clip(WIDEST_SIGMA**2 - covariance[:, 0, 0], 0, moved**2)
        covariance += diagonal_matrix(added)
        self.place(rest + decay * (self._state - rest), covariance)
        if moved > CONVERGED_SIGMA:
            self._is_lost = np.ones(())

    def set_soc(self, soc: Array, sigma: float) -> None:
        state, covariance = self._state.copy(), self.covariance.copy()
        state[:, 0] = soc
        covariance[:, 0] = covariance[:, :, 0] = 0
        covariance[:, 0, 0] = max(sigma, NARROWEST_SIGMA) ** 2
        self.place(state, covariance)
        self._is_lost = np.zeros(())

    def place(self, state: Array, covariance: Array) -> None:
        """Continue from this estimate, whatever came before."""
        self._state = within_limits(state.copy())
        self._covariance = covariance

    def save(self) -> dict[str, Any]:
        return pack(self.state_names, self._carried())

    def restore(self, saved: Mapping[str, Any]) -> None:
        arrays = unpack(saved, self.state_names, self._carried())
        self._check_saved(arrays)
        for name, array in arrays.items():
            setattr(self, f"_{name}", array)

    def _carried(self) -> dict[str, Array]:
        return {name: getattr(self, f"_{name}") for name in self.CARRIED}

    def _check_saved(self, arrays: Mapping[str, Array]) -> None:
        check_estimate(arrays["state"], arrays["covariance"])

    def _unknown_variance(self) -> Array:
        return (UNKNOWN_STATE_SHARE * self.noise.scale) ** 2

    def _past_load_covariance(self, drive: Drive) -> Array:
        """One past load moves all relaxing states the same way, so their voltages add up."""
        c_rate = min(abs(drive.current_a) / self.capacity_ah, PAST_LOAD_C)
        relaxed = 1 - self.model.transition(Drive(3600.0, self.capacity_ah, ROOM_C))
        moved = c_rate * relaxed * self.noise.scale
        return np.outer(moved, moved)

    def _assume(self, soc: float | Array, sigma: float, temperature_c: float) -> None:
        """Forget everything: a relaxed cell, give or take an unknown history."""
        variance = np.tile(self._unknown_variance(), (self._batch, 1))
        variance[:, 0] = sigma**2
        self.place(self.model.rest_state(np.full(self._batch, soc)), diagonal_matrix(variance))

    def _search(self, drive: Drive, voltage_v: Array) -> None:
        self._predicted_v = self.model.measure(self._state, drive)
        variance = self.noise.voltage_variance
        self.place(
            *search_soc(self.model, drive, voltage_v, variance, self._state, self.covariance)
        )
        self._is_lost = np.zeros(())

    def _predict(self, drive: Drive) -> None:
        decay = self.model.transition(drive)
        self._state = self.model.propagate(self._state, drive)
        # F·P·Fᵀ + Q, with the Q of `Noise.process`, in the fewest array operations.
        scatter = self.noise.scatter_matrix
        covariance = self._covariance - scatter
        covariance *= decay[:, None].dot(decay[None])[None]
        covariance += scatter
        covariance += self.noise.drift_matrix * drive.dt_s
        self._covariance = covariance

    def _observe(self, drive: Drive) -> tuple[Array, Array, Array]:
        """The expected voltage, its covariance with the state, and its variance without noise."""
        expected_v, jacobian = self.model.linearise(self._state, drive)
        cross = np.vecdot(self._covariance, jacobian[:, None])
        return expected_v, cross, np.vecdot(cross, jacobian)

    def _correct(self, drive: Drive, voltage_v: Array) -> None:
        self._predicted_v, cross, variance = self._observe(drive)
        variance = variance + self.noise.voltage_variance * self.noise.repeats(drive.dt_s)
        self._update(cross, variance, voltage_v - self._predicted_v)

    def _update(self, cross: Array, variance: Array, innovation: Array) -> None:
        """The gain is `cross / variance`. Written so, the covariance stays exactly symmetric."""
        self._shift(cross * (innovation / variance)[:, None])
        self._covariance -= cross[:, :, None] * cross[:, None] / variance[:, None, None]

    def _shift(self, correction: Array) -> None:
        self._state = within_limits(self._state + correction)


def within_limits(state: Array) -> Array:
    """Hold SOC in 0 to 1, in place."""
    soc = state[:, 0]
    np.minimum(np.maximum(soc, _EMPTY), _FULL, out=soc)
    return state

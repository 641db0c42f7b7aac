"""A linear model on which theory says what every Kalman filter must do."""

import numpy as np

from bmsd.cell.interface import Drive
from bmsd.filters.kalman.noise import Noise

CAPACITY_AH = 2.0


class LinearCell:
    """SOC and the voltages of two RC pairs, behind a straight OCV."""

    state_names = ("soc", "fast_v", "slow_v")
    rates = np.array([0.0, 1 / 5, 1 / 100])
    ohms = np.array([0.0, 0.01, 0.02])
    series_ohm = 0.03
    jacobian = np.array([0.9, 1.0, 1.0])

    def rest_state(self, soc):
        return np.asarray(soc)[..., None] * np.array([1.0, 0.0, 0.0])

    def transition(self, drive):
        return np.exp(-self.rates * drive.dt_s)

    def push(self, drive):
        push = (1 - self.transition(drive)) * self.ohms * drive.current_a
        push[0] = drive.current_a * drive.dt_s / 3600 / CAPACITY_AH
        return push

    def propagate(self, state, drive):
        return state * self.transition(drive) + self.push(drive)

    def measure(self, state, drive):
        return 3.2 + self.series_ohm * drive.current_a + state @ self.jacobian

    def linearise(self, state, drive):
        return self.measure(state, drive), np.broadcast_to(self.jacobian, state.shape).copy()


def white_noise(batch=1, drift=(1e-8, 1e-7, 1e-7), scatter=(0, 1e-6, 4e-6), voltage=1e-4):
    return Noise(
        scale=np.array([1.0, 0.02, 0.04]),
        drift=np.tile(drift, (batch, 1)),
        scatter=np.tile(scatter, (batch, 1)),
        voltage_variance=np.full(batch, voltage),
        voltage_memory_s=0.0,
    )


def simulate(model, soc, steps, seed=0, dt_s=(0.1, 1.0, 7.0), capacity_ah=CAPACITY_AH, mean_c=0.0):
    """Yields the drive, a noisy voltage and the true state, over a random load."""
    random = np.random.default_rng(seed)
    state = model.rest_state(np.array([soc]))
    for _ in range(steps):
        current_a = (mean_c + random.uniform(-1, 1)) * capacity_ah
        drive = Drive(float(random.choice(dt_s)), current_a, 25.0)
        state = model.propagate(state, drive)
        yield drive, model.measure(state, drive) + random.normal(0, 0.003), state[0]

"""Runs the NARX networks in closed loop, at their own step, on samples at any rate."""

from collections.abc import Mapping

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.parameters import Cell
from bmsd.filters.learned.network import (
    RATE_INPUT,
    SOC_INPUT,
    SOC_PER_C_STEP,
    STEP_S,
    TAPS,
    NetworkFile,
    scaled_voltage,
)

LONGEST_RUN_S = 30.0
"""Of a longer step, the network sees only the end: the charge before that is counted."""
BOUND_SHARE = 0.01
"""How near to a voltage limit counts as at it, as a share of the range between the limits."""
BOUND_C_RATE = 0.05
"""Under more current than this, a cell at its voltage limit need not be full or empty."""
PULSE_C_RATE, RECOVERY_S = 0.2, 60.0
"""Nor need it be for this long after such a current: a cold cell is slow to leave the limit."""
_ROUNDING_S = 1e-6


class Recurrence:
    """`soc` has the shape (..., batch), and is replaced, never changed in place."""

    def __init__(self, cell: Cell, networks: NetworkFile, shape: tuple[int, ...]) -> None:
        self._capacity_ah = cell.capacity_ah
        margin_v = BOUND_SHARE * (cell.max_v - cell.min_v)
        self._empty_v, self._full_v = cell.min_v + margin_v, cell.max_v - margin_v
        self._voltage_range_v = networks.voltage_range_v
        self._choices = [(network, network.layers()) for network in networks.networks]
        self.soc: Array = np.full(shape, 0.5)
        self._inputs = np.zeros((*shape, RATE_INPUT + 1))
        self._filled_s = self._charge_cs = self._calm_s = 0.0
        self._voltage_vs: Array = np.zeros(shape[-1])
        self._choose(25.0)

    def start(self, drive: Drive, voltage_v: Array) -> None:
        """Fill the delays as if the first sample had lasted."""
        self._choose(drive.temperature_c)
        c_rate = self._within_training(drive.current_a / self._capacity_ah)
        self._inputs[..., :TAPS] = self._inputs[..., RATE_INPUT:] = c_rate
        scaled = scaled_voltage(voltage_v, self._voltage_range_v)
        self._inputs[..., TAPS:SOC_INPUT] = scaled[:, None]
        self._empty_step()
        self._calm_s = 0.0

    def step(self, drive: Drive, voltage_v: Array) -> None:
        if drive.temperature_c != self._temperature_c:
            self._choose(drive.temperature_c)
        c_rate = drive.current_a / self._capacity_ah
        left_s = min(drive.dt_s, LONGEST_RUN_S)
        if drive.dt_s > left_s:
            self.soc = _clipped(self.soc + c_rate * (drive.dt_s - left_s) / 3600)
        while left_s > 0:
            taken_s = min(left_s, STEP_S - self._filled_s)
            left_s -= taken_s
            self._filled_s += taken_s
            self._charge_cs += c_rate * taken_s
            self._voltage_vs = self._voltage_vs + voltage_v * taken_s
            if self._filled_s >= STEP_S - _ROUNDING_S:
                self._tick(self._charge_cs / self._filled_s, self._voltage_vs / self._filled_s)
                self._empty_step()

    def carried(self) -> dict[str, Array]:
        return {
            "network_soc": self.soc,
            "network_inputs": self._inputs,
            "network_step": np.array([self._temperature_c, self._filled_s, self._charge_cs]),
            "network_voltage_vs": self._voltage_vs,
            "network_calm_s": np.array(self._calm_s),
        }

    def resume(self, arrays: Mapping[str, Array]) -> None:
        """From arrays shaped like those of `carried`. Raises ValueError if they are unfit."""
        soc = arrays["network_soc"]
        temperature_c, filled_s, charge_cs = arrays["network_step"].tolist()
        if not (0 <= filled_s < STEP_S and np.array_equal(soc, _clipped(soc))):
            raise ValueError("the network's saved state is out of range")
        self.soc, self._inputs = soc, arrays["network_inputs"]
        self._filled_s, self._charge_cs = filled_s, charge_cs
        self._voltage_vs = arrays["network_voltage_vs"]
        self._calm_s = float(arrays["network_calm_s"])
        self._choose(temperature_c)

    def _choose(self, temperature_c: float) -> None:
        self._temperature_c = temperature_c
        self.network, self._layers = min(
            self._choices, key=lambda choice: abs(choice[0].temperature_c - temperature_c)
        )

    def _empty_step(self) -> None:
        self._filled_s = self._charge_cs = 0.0
        self._voltage_vs = np.zeros_like(self._voltage_vs)

    def _within_training(self, c_rate: float) -> float:
        lowest, highest = self.network.current_range_c
        return min(max(c_rate, lowest), highest)

    def _tick(self, c_rate: float, voltage_v: Array) -> None:
        known_c = self._within_training(c_rate)
        inputs = self._inputs
        inputs[..., 1:SOC_INPUT] = inputs[..., : SOC_INPUT - 1]
        inputs[..., 0] = known_c
        inputs[..., TAPS] = scaled_voltage(voltage_v, self._voltage_range_v)
        inputs[..., SOC_INPUT] = 2 * self.soc - 1
        inputs[..., RATE_INPUT] = rate_c = self._layers.rate_c(self._layers.units(inputs))
        # The units saturate on a current that they never met, so the excess is counted.
        self.soc = _clipped(self.soc + (rate_c + (c_rate - known_c)) * SOC_PER_C_STEP)
        self._reset_at_bounds(c_rate, voltage_v)

    def _reset_at_bounds(self, c_rate: float, voltage_v: Array) -> None:
        self._calm_s = self._calm_s + STEP_S if abs(c_rate) < PULSE_C_RATE else 0.0
        if abs(c_rate) <= BOUND_C_RATE and self._calm_s >= RECOVERY_S:
            soc = np.where(voltage_v >= self._full_v, 1.0, self.soc)
            self.soc = np.where(voltage_v <= self._empty_v, 0.0, soc)


def _clipped(soc: Array) -> Array:
    return np.minimum(np.maximum(soc, 0.0), 1.0)

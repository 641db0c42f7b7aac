"""A 4S 100 Ah LiFePO4 bank on a buck converter, written apart from bmsd's own simulator."""

import math
import random
from dataclasses import dataclass, field

import numpy as np

CAPACITY_AH = 100.0
CELLS = 4
_SOCS = (0.0, 0.05, 0.2, 0.6, 0.9, 0.98, 0.995, 1.0, 1.005)
_CELL_V = (2.6, 3.15, 3.25, 3.29, 3.33, 3.37, 3.45, 3.6, 3.9)
_PACK_OHM = 0.004
_POLARISATION_OHM, _POLARISATION_S = 0.003, 40.0
_DIODE_V = 0.45
_SWITCHING_HZ = 25_000.0
_BOARD_TIMEOUT_S = 1.0


@dataclass
class Bank:
    loop_ohm: float = 0.015
    """Of converter, wires and pack."""
    inductance_h: float = 22e-6
    limit_a: float = math.inf
    """The converter's own current limit."""
    has_timeout: bool = False
    """As the reference board: after 1 s with no command, only a 0 arms it again."""
    soc: float = 0.5
    seed: int = 0
    converter_a: float = field(default=0.0, init=False)
    current_a: float = field(default=0.0, init=False)
    voltage_v: float = field(default=0.0, init=False)

    def __post_init__(self):
        self._noise = random.Random(self.seed)
        self._polarisation_v = self._duty = self._silent_s = 0.0
        self._is_armed = True

    def command(self, duty):
        self._duty, self._silent_s = duty, 0.0
        self._is_armed = self._is_armed or duty == 0

    def advance(self, dt_s, supply_v, load_a):
        self._silent_s += dt_s
        if self.has_timeout and self._silent_s > _BOARD_TIMEOUT_S + 1e-9:
            self._is_armed = False
        rest_v = CELLS * float(np.interp(self.soc, _SOCS, _CELL_V)) + self._polarisation_v
        self.converter_a = self._converter_a(supply_v, rest_v - _PACK_OHM * load_a)
        self.current_a = self.converter_a - load_a
        self.voltage_v = rest_v + _PACK_OHM * self.current_a
        self.soc += self.current_a * dt_s / 3600 / CAPACITY_AH
        settled_v = _POLARISATION_OHM * self.current_a
        self._polarisation_v += (settled_v - self._polarisation_v) * dt_s / _POLARISATION_S

    def read(self):
        """Current and voltage, with a cheap sensor's noise and steps."""
        gauss = self._noise.gauss
        return round(gauss(self.current_a, 0.08), 1), round(gauss(self.voltage_v, 0.003), 2)

    def _converter_a(self, supply_v, output_v):
        duty = self._duty * self._is_armed
        if supply_v <= output_v:
            return 0.0
        continuous_a = (duty * supply_v - (1 - duty) * _DIODE_V - output_v) / self.loop_ohm
        # The inductor's current rises for the on time, and then falls to 0 within the period.
        peak_a = (supply_v - output_v) * duty / (self.inductance_h * _SWITCHING_HZ)
        falling = duty * (supply_v - output_v) / (output_v + _DIODE_V)
        discontinuous_a = peak_a / 2 * min(duty + falling, 1.0)
        return min(max(continuous_a, discontinuous_a), self.limit_a)

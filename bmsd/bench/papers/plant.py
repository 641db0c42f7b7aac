"""A simulated cell, for the experiments that have no public recording."""

from collections.abc import Iterable

import numpy as np

from bmsd.bench.scenarios import Recording
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell

NOISE_V = 0.001
PAPERS_DISCHARGE_C, HELD_S = (0.3, 3.0), 30
"""Imran et al. draw the load at random from this range. They do not say how long each lasts."""
FIVE_STAGES_C = (1.0, 0.5, 0.4, 0.3, 0.2)


class Plant:
    """Runs bmsd's own model, and logs it with noise on the voltage."""

    def __init__(self, cell: Cell, soc: float, temperature_c: float, step_s: float = 1.0) -> None:
        self._new, self._model = cell, EscModel(cell)
        self._state = self._model.rest_state(np.array(soc))
        self._temperature_c, self._step_s = temperature_c, step_s
        self._random = np.random.default_rng(0)
        self.rows: list[tuple[float, float, float]] = []
        """Current, voltage and SOC."""
        self.hold(0.0, step_s)

    @property
    def soc(self) -> float:
        return float(self._state[0])

    def wear_to(self, share: float) -> None:
        self._model = EscModel(self._new.worn(share * self._new.capacity_ah))

    def hold(self, c_rate: float, duration_s: float) -> None:
        drive = self._drive(c_rate)
        for _ in range(round(duration_s / self._step_s)):
            self._state = self._model.propagate(self._state, drive)
            voltage_v = float(self._model.measure(self._state, drive))
            self.rows.append((drive.current_a, voltage_v, self.soc))

    def discharge_at_random(self, lowest_soc: float) -> None:
        while self.soc > lowest_soc:
            self.hold(-self._random.uniform(*PAPERS_DISCHARGE_C), HELD_S)

    def charge(self, stages_c: Iterable[float]) -> None:
        """Each stage lasts until the voltage would pass its limit."""
        for c_rate in stages_c:
            drive = self._drive(c_rate)
            while True:
                after = self._model.propagate(self._state, drive)
                if after[0] > 1 or self._model.measure(after, drive) > self._new.max_v:
                    break
                self.hold(c_rate, self._step_s)

    def recording(self, noise: np.random.Generator | None = None) -> Recording:
        noise = noise or np.random.default_rng(1)
        current_a, voltage_v, soc = np.array(self.rows).T
        return Recording(
            name="simulated",
            capacity_ah=self._new.capacity_ah,
            time_s=np.arange(len(soc), dtype=np.float64) * self._step_s,
            current_a=current_a,
            voltage_v=voltage_v + noise.normal(0, NOISE_V, len(soc)),
            temperature_c=np.full(len(soc), float(self._temperature_c)),
            soc=soc,
        )

    def _drive(self, c_rate: float) -> Drive:
        return Drive(self._step_s, c_rate * self._new.capacity_ah, self._temperature_c)

"""The simulated battery with all that is wired to it. No clock: each step makes one sample."""

import math
from bisect import bisect_right
from collections import deque
from itertools import pairwise
from random import Random
from statistics import fmean
from typing import Annotated

import numpy as np
from pydantic import AfterValidator, Field

from bmsd.cell.battery import Battery
from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.errors import UserError
from bmsd.sample import Sample
from bmsd.settings import Fraction, Settings
from bmsd_drivers.simulator.converter import Converter
from bmsd_drivers.simulator.sensors import Sensors

_SOLVED_C_RATE = 2e-4
_MOST_ITERATIONS = 20
_DESTROYED_C = 150.0
_RECONNECT_SOC = 0.1


def _in_order(steps: tuple[tuple[float, float], ...]) -> tuple[tuple[float, float], ...]:
    if any(after[0] <= before[0] for before, after in pairwise(steps)):
        raise ValueError("the times must rise; give [[from_s, value], ...] in order")
    return steps


_Level = Annotated[float, Field(ge=-10_000, le=10_000)]
Schedule = Annotated[tuple[tuple[float, _Level], ...], AfterValidator(_in_order)]
"""Pairs of a time and the value from then on. Before the first the value is 0."""


class PlantSettings(Settings):
    soc: Fraction = 0.5
    """The true SOC at the start."""
    imbalance: float = Field(0.0, ge=0, le=1)
    """How much fuller than `soc` the last cell in series starts."""
    capacity_factor: float = Field(1.0, ge=0.1, le=10)
    """The true capacity over that of `[battery]`."""
    resistance_factor: float = Field(1.0, ge=0.01, le=100)
    """The true resistance over that of `[battery]`."""
    ambient_c: float = Field(25.0, ge=-40, le=80)
    """The air's temperature, and the battery's at the start."""
    period_s: float = Field(1.0, ge=0.001, le=3600)
    """Simulated time between samples."""
    seed: int = 0
    """Of the sensors' noise."""
    load: Schedule = ()
    """`[[from_s, amperes], ...]` drawn from the battery. An empty battery drops its load."""
    supply: Schedule | None = None
    """`[[from_s, volts], ...]` at the converter; by default a multiple of 12 V that suffices."""
    repeat_s: float | None = Field(None, gt=0)
    """Both schedules start again after this long."""
    sensors: Sensors = Field(default_factory=Sensors)
    """Their noise, offset and resolution."""
    converter: Converter = Field(default_factory=Converter)
    """The buck converter that `[charger] driver = "simulator"` drives."""


class Plant:
    """Set `duty`, then `step`. `settings` may be replaced between steps, to inject a fault."""

    def __init__(self, battery: Battery, settings: PlantSettings) -> None:
        self.settings = settings
        self.duty = 0.0
        self.truth = Sample(0.0, 0.0, math.nan)
        """The last sample as perfect sensors would have given it."""
        self.temperature_c = settings.ambient_c
        cell = battery.cell.with_resistance(settings.resistance_factor)
        capacity_ah = cell.capacity_ah * settings.capacity_factor
        self._cell = cell.model_copy(update={"capacity_ah": capacity_ah})
        self._model = EscModel(self._cell)
        self._battery = battery
        socs = np.full(battery.series, settings.soc)
        socs[-1] = min(settings.soc + settings.imbalance, 1.0)
        self._state = self._model.rest_state(socs)
        self._usual_supply_v = 12.0 * math.ceil((1.1 * battery.max_v + 1) / 12)
        self._duties = deque([0.0] * settings.converter.delay_samples)
        self._random = Random(settings.seed)
        self._charger_a = 0.0
        self._has_dropped_load = False
        cell_ohm = float(self._model.resistance_ohm(0.5, self.temperature_c, settings.period_s))
        self._pack_ohm = cell_ohm * battery.series / battery.parallel

    @property
    def soc(self) -> float:
        """The true SOC, as the mean of the cells."""
        return fmean(self._state[:, 0].tolist())

    def step(self) -> Sample:
        settings = self.settings
        self._duties.append(self.duty)
        supply_v = self._usual_supply_v if settings.supply is None else self._now(settings.supply)
        load_a = self._now(settings.load)
        if load_a > 0:
            needed_soc = _RECONNECT_SOC if self._has_dropped_load else 0.0
            self._has_dropped_load = bool(self._state[0, 0] <= needed_soc)
            load_a = 0.0 if self._has_dropped_load else load_a
        duty = self._duties.popleft()
        self._state, cells_v = self._settle(duty, supply_v, load_a)
        current_a, voltage_v = self._charger_a - load_a, sum(cells_v)
        self._warm(current_a / self._battery.parallel, cells_v[0])
        self.truth = Sample(
            self.truth.time_s + settings.period_s,
            current_a,
            voltage_v,
            self.temperature_c,
            tuple(cells_v),
            supply_v=supply_v - settings.converter.supply_ohm * duty * self._charger_a,
        )
        if self.temperature_c > _DESTROYED_C:
            raise UserError(
                f"the simulated battery passed {_DESTROYED_C:g} °C; lower [source] load"
            )
        return settings.sensors.read(self.truth, self._random)

    def _now(self, schedule: Schedule) -> float:
        time_s = self.truth.time_s % (self.settings.repeat_s or math.inf)
        passed = bisect_right(schedule, (time_s + 1e-9, math.inf))
        return schedule[passed - 1][1] if passed else 0.0

    def _settle(self, duty: float, supply_v: float, load_a: float) -> tuple[Array, list[float]]:
        """The cells' states and voltages at the current on which converter and battery agree."""
        charger_a = self._charger_a if duty else 0.0
        last_a = last_v = math.nan
        for _ in range(_MOST_ITERATIONS):
            self._charger_a = charger_a
            cell_a = (charger_a - load_a) / self._battery.parallel
            drive = Drive(self.settings.period_s, cell_a, self.temperature_c)
            state = self._model.propagate(self._state, drive)
            cells_v = self._model.measure(state, drive).tolist()
            voltage_v = sum(cells_v)
            if (secant_ohm := (voltage_v - last_v) / (charger_a - last_a)) > 0:
                self._pack_ohm = secant_ohm
            last_a, last_v = charger_a, voltage_v
            idle_v = voltage_v - self._pack_ohm * charger_a
            charger_a = self.settings.converter.current_a(duty, supply_v, idle_v, self._pack_ohm)
            if abs(charger_a - last_a) < _SOLVED_C_RATE * self._battery.capacity_ah:
                break
        return state, cells_v

    def _warm(self, cell_a: float, cell_v: float) -> None:
        rest_v = float(self._model.ocv_v(self._state[0, 0], self.temperature_c))
        loss_w = max(cell_a * (cell_v - rest_v), 0.0)
        self.temperature_c = self._cell.thermal.step(
            self.temperature_c, self.settings.ambient_c, loss_w, self.settings.period_s
        )

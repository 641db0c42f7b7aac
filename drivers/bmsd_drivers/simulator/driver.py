"""Runs the plant against the clock, and lets the charger set its duty."""

import asyncio
import math
import time
from collections import Counter
from typing import ClassVar, Self

from pydantic import Field, model_validator

from bmsd.cell.battery import Battery
from bmsd.driver import Emit, OutputSettings, Source, SourceSettings
from bmsd.errors import UserError
from bmsd_drivers.simulator.plant import Plant, PlantSettings

# A busy computer falls behind for good, instead of racing to catch up.
_LONGEST_ARREARS_S = 0.25


class SimulatorSettings(PlantSettings, SourceSettings):
    live: ClassVar[bool] = False

    speed: float = Field(1.0, ge=0)
    """Times real time; 0 is as fast as possible."""
    duration_s: float | None = Field(None, gt=0)
    """Simulated time after which the source, and so the daemon, ends."""

    @model_validator(mode="after")
    def _samples_come_in_time(self) -> Self:
        if self.speed and self.period_s / self.speed >= self.stale_after_s:
            raise ValueError("every sample would be stale; lower period_s, or raise stale_after_s")
        return self

    def create(self, battery: Battery) -> "Simulator":
        return Simulator(Plant(battery, self), self.speed, self.duration_s or math.inf)


class Simulator:
    def __init__(self, plant: Plant, speed: float, duration_s: float) -> None:
        self.counters: Counter[str] = Counter()
        self.plant = plant
        self._speed = speed
        self._duration_s = duration_s

    async def run(self, emit: Emit) -> None:
        due_s = time.monotonic()
        while self.plant.truth.time_s < self._duration_s:
            emit(self.plant.step())
            if self._speed:
                due_s += self.plant.settings.period_s / self._speed
            due_s = max(due_s, time.monotonic() - _LONGEST_ARREARS_S)
            await asyncio.sleep(max(due_s - time.monotonic(), 0))


class SimulatorOutputSettings(OutputSettings):
    live: ClassVar[bool] = False
    needs_source: ClassVar[str | None] = "simulator"

    def create(self, source: Source) -> "SimulatedOutput":
        if not isinstance(source, Simulator):
            raise UserError('[charger] driver "simulator" needs [source] driver "simulator"')
        return SimulatedOutput(source.plant)

    def safe_off(self, source: SourceSettings | None) -> None:
        """The simulated converter ends with its process."""


class SimulatedOutput:
    def __init__(self, plant: Plant) -> None:
        self._plant = plant

    def open(self) -> None:
        self.write(0.0)

    def write(self, duty: float) -> None:
        self._plant.duty = duty

    def close(self) -> None:
        self.write(0.0)

"""The control code in a closed loop with the simulator, stepped with no clock."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.charging.settings import ChargerSettings
from bmsd.charging.supervisor import Supervisor
from bmsd.estimate import Estimate
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.protection.settings import ProtectionSettings
from bmsd_drivers.simulator.plant import Plant, PlantSettings

CURRENT_A = 1.45


@cache
def battery(chemistry="nmc", series=1, capacity_ah=2.9):
    cell = load_cell("panasonic-18650pf") if chemistry == "nmc" else load_cell("lfp", capacity_ah)
    return Battery(cell, series)


def supervisor(pack=None, protection=None, **charger):
    settings = ChargerSettings(**{"supply_v": 12.0, "current_a": CURRENT_A, **charger})
    return Supervisor(pack or battery(), settings, ProtectionSettings(**protection or {}))


def estimate(soc=0.5, sigma=0.005, was_reset=False):
    return Estimate(soc, sigma, True, 3.7, soc, sigma, was_reset)


class Row(NamedTuple):
    """The truth over one sample, and the decision that followed."""

    time_s: float
    current_a: float
    voltage_v: float
    highest_cell_v: float
    soc: float
    duty: float
    setpoint_a: float
    phase: str
    faults: tuple
    warnings: tuple


class Trace(list):
    def __getattr__(self, name):
        return np.array([getattr(row, name) for row in self])

    def where(self, condition):
        return Trace(filter(condition, self))

    @property
    def phases(self):
        return [
            row.phase for at, row in enumerate(self) if not at or row.phase != self[at - 1].phase
        ]

    @property
    def all_faults(self):
        return {fault for row in self for fault in row.faults}


class Loop:
    """Cell, supply and converter all differ from what the controller is told.

    With `guess` the real estimator runs, from that SOC. Without it the controller gets the true
    SOC, which is quicker and keeps these tests apart from the estimator's.
    """

    def __init__(self, pack=None, charger=None, protection=None, guess=None, **plant):
        self.pack = pack or battery()
        nominal_v = 12.0 if self.pack.series == 1 else 6.0 * self.pack.series
        self._charger = {"supply_v": nominal_v, "current_a": CURRENT_A, **(charger or {})}
        self._protection = protection or {}
        self._guess = guess
        usual = {
            "capacity_factor": 0.97,
            "resistance_factor": 1.15,
            "supply": [(0, 1.05 * self._charger["supply_v"])],
        }
        parts = {
            "sensors": {"supply": False, "current_noise_a": 0.01, "current_step_a": 0.005},
            "converter": {"delay_samples": 1},
        }
        parts = {name: keys | plant.get(name, {}) for name, keys in parts.items()}
        self.plant = Plant(self.pack, PlantSettings(**usual | plant | parts))
        self.tamper = lambda sample: sample
        self.estimate = lambda: estimate(min(self.plant.soc, 1.0))
        self._boot()

    def _boot(self):
        charger, protection = (
            ChargerSettings(**self._charger),
            ProtectionSettings(**self._protection),
        )
        if self._guess is None:
            self.supervisor = Supervisor(self.pack, charger, protection)
            self._step = lambda sample: self.supervisor.step(sample, self.estimate())
        else:
            pipeline = Pipeline(self.pack, Estimation.named(soc0=self._guess), charger, protection)
            self.supervisor = pipeline.supervisor
            self._step = lambda sample: pipeline.step(sample).control

    def restart(self):
        saved = self.supervisor.save()
        self._boot()
        self.supervisor.restore(saved)
        self.plant.duty = 0.0

    def change(self, **keys):
        """Alter the plant from now on. A number for a schedule holds for ever."""
        values = self.plant.settings.model_dump()
        for key, value in keys.items():
            if isinstance(value, dict):
                values[key] |= value
            else:
                values[key] = [(0, value)] if key in ("load", "supply") else value
        self.plant.settings = PlantSettings(**values)

    def run(self, seconds, until=lambda row: False):
        trace = Trace()
        for _ in range(round(seconds / self.plant.settings.period_s)):
            control = self._step(self.tamper(self.plant.step()))
            status, truth = control.charger, self.plant.truth
            self.plant.duty = status.duty
            row = Row(
                *truth[:3],
                max(truth.cell_voltages_v),
                self.plant.soc,
                status.duty,
                status.setpoint_a,
                status.phase,
                control.faults,
                control.warnings,
            )
            trace.append(row)
            if until(row):
                break
        return trace

    def run_to(self, phase, seconds=20_000):
        trace = self.run(seconds, until=lambda row: row.phase == phase)
        assert trace[-1].phase == phase, trace[-1]
        return trace

    def settle(self):
        """Until the soft start is over."""
        trace = self.run(600, until=lambda row: row.current_a > 0.97 * row.setpoint_a > 0)
        assert trace[-1].current_a > 0.97 * trace[-1].setpoint_a > 0, trace[-1]
        return Trace(trace + self.run(30 * max(self.plant.settings.period_s, 0.1)))


def make_chip(folder, name="pwmchip0"):
    (folder / name).mkdir()
    (folder / name / "export").touch()
    return folder / name


def make_channel(chip, name="pwm0", **values):
    (chip / name).mkdir()
    fresh = {"period": 0, "duty_cycle": 0, "enable": 0, "polarity": "normal"}
    for file, value in (fresh | values).items():
        (chip / name / file).write_text(f"{value}\n")
    return chip / name

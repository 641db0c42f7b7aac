"""The demo's two parts, as configurations for the daemon: quick days, then a charge.

A charger needs a sample every few seconds, which is too slow for days. So the daemon starts again
with one, and carries on from its saved state and history.
"""

from dataclasses import replace
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

from pydantic import PrivateAttr

from bmsd.cell.battery import Battery
from bmsd.daemon.config import BatterySettings, Config, parse_config
from bmsd.demo.broker import HOST
from bmsd.demo.house import SUNSHINE, SUPPLY_FROM_S, SUPPLY_V, House
from bmsd.settings import Table
from bmsd_drivers.simulator import Simulator, SimulatorSettings
from bmsd_drivers.simulator.plant import PlantSettings

NAME = "demo"
BATTERY = BatterySettings(cell="lfp", series=16, capacity_ah=280.0)
TARGET_SOC = 0.8
SENSOR_OFFSET_A = -0.6
CHARGE_S = 3600.0
_LEAST_DAYS_SPEED = 24_000.0
_DAYS_SPEED_RATIO = 100
_DAYS_PERIOD_S = 180.0
_CHARGE_PERIOD_S = 2.0
_PLANT = {
    "soc": 0.55,
    "imbalance": 0.01,
    "capacity_factor": 0.96,
    "sensors": {
        "cells": True,
        "current_offset_a": SENSOR_OFFSET_A,
        "current_noise_a": 0.1,
        "current_step_a": 0.1,
        "voltage_noise_v": 0.0005,
        "voltage_step_v": 0.001,
    },
    "converter": {"ohm": 0.02},
}
_CHARGER = {
    "driver": "simulator",
    "supply_v": SUPPLY_V,
    "current_a": 100.0,
    "soc_target": TARGET_SOC,
    "sigma_margin": 0.0,
    "other_chargers": True,
}


class Ports(NamedTuple):
    mqtt: int
    web: int


class _HouseSource(SimulatorSettings):
    """The one house, which outlasts the daemon's restart."""

    _house: House = PrivateAttr()

    def create(self, battery: Battery) -> Simulator:
        house = self._house
        house.settings = house.settings.model_copy(update={"period_s": self.period_s})
        return Simulator(house, self.speed, self.duration_s or float("inf"))


class Story:
    def __init__(self, folder: Path, ports: Ports, speed: float, keep_running: bool) -> None:
        self.house = House(BATTERY.create(), PlantSettings.model_validate(_PLANT))
        self.days_speed = max(_LEAST_DAYS_SPEED, _DAYS_SPEED_RATIO * speed)
        self.speed = speed
        self.ports = ports
        self.keeps_running = keep_running
        self._folder = folder

    def days(self) -> Config:
        return self._config({}, _DAYS_PERIOD_S, self.days_speed, SUPPLY_FROM_S)

    def charge(self) -> Config:
        end_s = None if self.keeps_running else SUPPLY_FROM_S + CHARGE_S
        return self._config({"charger": _CHARGER}, _CHARGE_PERIOD_S, self.speed, end_s)

    def _config(self, tables: Table, period_s: float, speed: float, end_s: float | None) -> Config:
        values = {
            "name": NAME,
            "state_dir": self._folder,
            "battery": BATTERY.model_dump(exclude_unset=True),
            "source": {"driver": "simulator"},
            "mqtt": {"host": HOST, "port": self.ports.mqtt, "commands": True},
            "web": {"host": HOST, "port": self.ports.web},
        }
        source = _HouseSource(period_s=period_s, speed=speed, duration_s=end_s, stale_after_s=10)
        source._house = self.house
        # A midnight, so that the sun and the page's clock agree.
        start = datetime.combine(date.today() - timedelta(len(SUNSHINE)), time())
        config = parse_config(values | tables, self._folder / "demo.toml")
        return replace(config, source=source, trial_start_time=start.timestamp() + _DAYS_PERIOD_S)

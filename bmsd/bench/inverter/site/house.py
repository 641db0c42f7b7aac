"""An off-grid house with solar panels, and an inverter that obeys late and roughly."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

DAY_S = 86_400.0
SHUTDOWN_SOC, RESTART_SOC = 0.1, 0.15
"""The inverter's own settings, on the SOC that it is told."""
DELAY_S = 10.0
_CURRENT_EXCESS, _VOLTAGE_EXCESS_V = 1.1, 0.1
_SOLAR_A = 130.0
_SPELL_S = 300.0
_RESTART_AFTER_S = 300.0


class Orders(NamedTuple):
    voltage_v: float
    charge_a: float
    discharge_a: float
    soc: float
    has_alarm: bool


class House:
    """Currents are on the battery's side. Each day has its weather, and each spell its cloud."""

    def __init__(self, rng: np.random.Generator, sunshine: list[float]) -> None:
        spells = round(len(sunshine) * DAY_S / _SPELL_S) + 1
        hours = np.arange(spells) * _SPELL_S / 3600 % 24
        days = np.minimum(np.arange(spells) * _SPELL_S // DAY_S, len(sunshine) - 1).astype(int)
        clear = np.maximum(np.sin((hours - 7) / 11 * math.pi), 0)
        clouds = np.where(rng.random(spells) < 0.25, rng.uniform(0.2, 0.7, spells), 1)
        self._solar_a = (_SOLAR_A * clear * clouds * np.array(sunshine)[days]).tolist()
        is_evening, is_awake = (hours > 17) & (hours < 22), (hours > 6) & (hours < 23)
        appliances = (rng.random(spells) < 0.06) * is_awake * rng.uniform(20, 70, spells)
        self._load_a = (rng.uniform(4, 7, spells) + 9 * is_evening + appliances).tolist()

    def solar_and_load_a(self, time_s: float) -> tuple[float, float]:
        spell = int(time_s / _SPELL_S)
        return self._solar_a[spell], self._load_a[spell]


class Inverter:
    def __init__(self, obeys_charge_current: bool) -> None:
        self._obeys_charge_current = obeys_charge_current
        self._heard: deque[tuple[float, Orders]] = deque()
        self._off_since_s: float | None = None

    @property
    def feeds_house(self) -> bool:
        return self._off_since_s is None

    def hear(self, time_s: float, orders: Orders) -> None:
        self._heard.append((time_s, orders))

    def demand(self, time_s: float, solar_a: float, load_a: float) -> tuple[float, float, float]:
        """The least and the most current into the battery, and the voltage to stop at."""
        while len(self._heard) > 1 and self._heard[1][0] <= time_s - DELAY_S:
            self._heard.popleft()
        if not self._heard:
            return 0.0, 0.0, 0.0
        orders = self._heard[0][1]
        can_feed = load_a - solar_a <= _CURRENT_EXCESS * orders.discharge_a and not orders.has_alarm
        if self._off_since_s is None:
            if not can_feed or orders.soc <= SHUTDOWN_SOC:
                self._off_since_s = time_s
        elif (
            can_feed and orders.soc >= RESTART_SOC and time_s - self._off_since_s > _RESTART_AFTER_S
        ):
            self._off_since_s = None
        load_a *= self.feeds_house
        most_a = solar_a - load_a
        if self._obeys_charge_current:
            most_a = min(most_a, math.ceil(_CURRENT_EXCESS * orders.charge_a))
        return min(-load_a, most_a), most_a, orders.voltage_v + _VOLTAGE_EXCESS_V

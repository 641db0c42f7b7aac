"""A simulated house on solar power, whose BMS counts with a poor current sensor."""

import math
from random import Random

from bmsd.cell.battery import Battery
from bmsd.sample import BmsView, Sample
from bmsd_drivers.simulator.plant import Plant, PlantSettings

DAY_S = 86400
SUNSHINE = (1.0, 0.3, 0.95, 0.22)
"""Of each day, as a share of a clear one."""
SUPPLY_FROM_S = (len(SUNSHINE) - 1) * DAY_S + 21 * 3600
"""On the last, dull day, the charger's supply is on from 21:00 until midnight."""
SUPPLY_V = 72.0
_NOON_SUN_A = 38.0
_BASE_LOAD_A = 3.0
# Hours from and to, and amperes: breakfast, lunch, dinner, the evening.
_LOADS = ((6.5, 7.5, 14.0), (12.0, 12.75, 18.0), (18.0, 19.25, 22.0), (19.25, 23.0, 4.0))
_SOLAR_FULL_SOC = 0.998
_TAPER_C_RATE_PER_SOC = 3.0
_CELL_READING_ERROR_V = 0.002


class House(Plant):
    def __init__(self, battery: Battery, settings: PlantSettings) -> None:
        super().__init__(battery, settings)
        self._capacity_ah = battery.capacity_ah
        self._weather = Random(settings.seed)
        self._cloud = 0.0
        self._cell_errors_v = [
            self._weather.gauss(0, _CELL_READING_ERROR_V) for _ in range(battery.series)
        ]
        self._bms_soc = settings.soc

    @property
    def usable_soc(self) -> float:
        """The true SOC as bmsd means it: 0 when one cell is empty, and 1 when one is full."""
        imbalance = self.settings.imbalance
        return (self.soc - imbalance / len(self._cell_errors_v)) / (1 - imbalance)

    def step(self) -> Sample:
        time_s, period_s = self.truth.time_s % (len(SUNSHINE) * DAY_S), self.settings.period_s
        load = ((0.0, self._drawn_a(time_s, period_s)),)
        supply = ((0.0, SUPPLY_V if time_s >= SUPPLY_FROM_S else 0.0),)
        self.settings = self.settings.model_copy(update={"load": load, "supply": supply})
        sample = super().step()
        # It would reset at a cell voltage that this solar charger never reaches.
        self._bms_soc += sample.current_a * period_s / 3600 / self._capacity_ah
        self._bms_soc = min(max(self._bms_soc, 0.0), 1.0)
        pairs = zip(sample.cell_voltages_v, self._cell_errors_v, strict=True)
        return sample._replace(
            cell_voltages_v=tuple(round(true_v + error_v, 3) for true_v, error_v in pairs),
            bms=BmsView(round(self._bms_soc, 2), allows_charge=True, allows_discharge=True),
        )

    def _drawn_a(self, time_s: float, period_s: float) -> float:
        """The house's load less the sun's current, which tapers as the fullest cell fills."""
        day, hour = int(time_s // DAY_S), time_s % DAY_S / 3600
        load_a = _BASE_LOAD_A + sum(
            amperes for start, end, amperes in _LOADS if start <= hour < end
        )
        kept = math.exp(-period_s / 1200)
        self._cloud = kept * self._cloud + math.sqrt(1 - kept**2) * self._weather.gauss(0, 1)
        share = SUNSHINE[day] * max(1 + (1.05 - SUNSHINE[day]) * 0.6 * self._cloud, 0.1)
        sun_a = _NOON_SUN_A * share * max(math.sin(math.pi * (hour - 6.5) / 12), 0.0)
        room = max(_SOLAR_FULL_SOC - self.usable_soc, 0.0)
        return max(load_a - sun_a, -_TAPER_C_RATE_PER_SOC * room * self._capacity_ah)

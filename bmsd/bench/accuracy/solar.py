"""A simulated off-grid bank: sixteen 280 Ah LFP cells, sun, a household and a cheap shunt."""

import math
from dataclasses import dataclass

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Branch, Cell, Ocv, Resistance
from bmsd.cell.thermal import Thermal
from bmsd.health.pack import pack_soc
from bmsd.sample import Sample

CAPACITY_AH, SERIES = 280.0, 16
DAY_S = 86400
CHARGE_STOPS_SOC, LOAD_SHED_SOC = 0.9, 0.15
CURRENT_NOISE_A, VOLTAGE_NOISE_V = 0.1, 0.001

# Round numbers in the manner of a large prismatic cell; no fit or preset has seen them. Its step
# between the two plateaus lies near 60%; the preset's cylindrical cells have it near 70%.
_OCV_V = {
    0.0: 2.6, 0.02: 2.97, 0.05: 3.15, 0.08: 3.205, 0.12: 3.218, 0.2: 3.256, 0.3: 3.288,
    0.36: 3.296, 0.55: 3.301, 0.6: 3.312, 0.65: 3.331, 0.7: 3.335, 0.9: 3.339, 0.97: 3.344,
    0.99: 3.375, 1.0: 3.48,
}  # fmt: skip
_BRANCH_OHM = {0.0: 2.5e-4, 25.0: 1.2e-4, 250.0: 1.2e-4, 2500.0: 1.0e-4}
PRISMATIC = Cell(
    name="simulated-prismatic",
    chemistry="lfp",
    capacity_ah=CAPACITY_AH,
    min_v=2.5,
    max_v=3.65,
    self_discharge_per_month=0.02,
    thermal=Thermal.typical(CAPACITY_AH),
    ocv=Ocv(
        soc=tuple(_OCV_V),
        voltage_v=tuple(_OCV_V.values()),
        hysteresis_v=tuple(0.009 + 0.008 * (1 - soc) ** 2 for soc in _OCV_V),
        hysteresis_soc=0.08,
    ),
    resistance=Resistance(
        soc=(0.0, 0.2, 1.0),
        activation_k=3500.0,
        branches=tuple(
            Branch(time_constant_s=time_s, ohm=((1.8 * ohm, 1.1 * ohm, ohm),))
            for time_s, ohm in _BRANCH_OHM.items()
        ),
    ),
)


@dataclass(frozen=True)
class BankRun:
    samples: list[Sample]
    soc: Array
    """The pack's true SOC at each sample."""


def solar_days(
    days: float,
    *,
    offset_a: float = 0.3,
    period_s: float = 60.0,
    seed: int = 0,
    plant: Cell = PRISMATIC,
) -> BankRun:
    """From one full charge at dusk, and never full again. Samples carry the cells' voltages."""
    random = np.random.default_rng(seed)
    model = EscModel(plant)
    capacities_ah = CAPACITY_AH * random.normal(1.01, 0.008, SERIES)
    tap_errors_v = random.normal(0, 0.002, SERIES)
    state = model.rest_state(1 - random.uniform(0, 0.004, SERIES))
    state[:, -1] = 1.0
    sunshine = random.uniform(0.35, 1.2, math.ceil(days) + 2)
    cloud, appliance_a = 0.0, 0.0
    samples: list[Sample] = []
    socs = []
    for time_s in np.arange(0, days * DAY_S, period_s).tolist():
        day, hour = divmod(time_s / 3600 + 19, 24)
        soc = pack_soc(state[:, 0], np.zeros(SERIES), capacities_ah).soc
        cloud += (random.normal(0, math.sqrt(2 * 900 / period_s)) - cloud) * period_s / 900
        if random.random() < period_s / (600 if appliance_a else 7200):
            appliance_a = 0.0 if appliance_a else random.uniform(10, 45)
        load_a = 2.5 + 5 * (17 < hour < 23) + appliance_a if soc > LOAD_SHED_SOC else 0.3
        sun_a = 38 * sunshine[int(day)] * max(0.0, math.sin((hour - 7) / 11 * math.pi))
        current_a = sun_a * min(1.0, max(0.2, 0.8 + 0.25 * cloud)) * (7 < hour < 18) - load_a
        if soc > CHARGE_STOPS_SOC:
            current_a = min(current_a, 0.0)

        temperature_c = 18 + 5 * math.sin((hour - 10) / 24 * math.tau)
        drive = Drive(period_s if samples else 0.0, current_a, temperature_c)
        before = state[:, 0]
        state = model.propagate(state, drive)
        state[:, 0] = before + (state[:, 0] - before) * CAPACITY_AH / capacities_ah
        cells_v = model.measure(state, drive) + tap_errors_v
        cells_v = np.round(cells_v + random.normal(0, VOLTAGE_NOISE_V, SERIES), 3)
        read_a = current_a + offset_a + random.normal(0, CURRENT_NOISE_A)
        samples.append(
            Sample(time_s, read_a, float(cells_v.sum()), temperature_c, tuple(cells_v.tolist()))
        )
        socs.append(pack_soc(state[:, 0], np.zeros(SERIES), capacities_ah).soc)
    return BankRun(samples, np.array(socs))

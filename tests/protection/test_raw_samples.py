"""Protection sees what the screen keeps from the estimator."""

import math

import pytest

from bmsd.charging.settings import ChargerSettings
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample
from tests.charging.rig import battery

CHARGER = ChargerSettings(supply_v=24.0, current_a=1.45, without_temperature=True)


@pytest.mark.parametrize("charger", [None, CHARGER])
@pytest.mark.parametrize(
    ("reading", "fault"),
    [
        ({"temperature_c": 160.0}, "too_hot"),
        ({"temperatures_c": (25.0, 160.0)}, "too_hot"),
        ({"cell_voltages_v": (3.7, 0.1)}, "cell_undervoltage"),
        ({"cell_voltages_v": (3.7, 7.0)}, "cell_overvoltage"),
        ({"cell_voltages_v": (4.4,)}, "cell_overvoltage"),
        ({"cell_voltages_v": (4.4, math.nan)}, "cell_overvoltage"),
        ({"voltage_v": 20.0}, "pack_overvoltage"),
        ({"voltage_v": 0.1}, "pack_undervoltage"),
        ({"current_a": 2000.0}, "charge_overcurrent"),
        ({"current_a": -2000.0}, "discharge_overcurrent"),
    ],
)
def test_a_reading_too_wild_for_the_estimator_still_trips(reading, fault, charger):
    pipeline = Pipeline(battery("nmc", 2), Estimation.named("coulomb"), charger)
    for second in range(12):
        sample = Sample(second, 0.0, 7.4, 25.0)
        control = pipeline.step(sample._replace(**reading) if second > 5 else sample).control
        if charger and second >= 5:
            assert (control.charger.duty > 0) == (second == 5)
    assert fault in control.faults

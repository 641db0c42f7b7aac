"""The simulator against physics, and as a source."""

import asyncio
import time

import numpy as np
import pytest

from bmsd.cell.battery import Battery
from bmsd.errors import UserError
from bmsd.settings import validate
from bmsd_drivers.simulator import SimulatorSettings
from bmsd_drivers.simulator.converter import Converter
from bmsd_drivers.simulator.plant import Plant, PlantSettings
from tests.charging.rig import battery


def plant(pack=None, **keys):
    return Plant(pack or battery(), PlantSettings(**keys))


def test_a_load_takes_its_charge_and_warms_the_pack():
    pack = plant(Battery(battery().cell, 4, 2), soc=0.9, load=[(0, 5.8)], period_s=10)
    for _ in range(180):
        pack.step()
    assert pack.soc == pytest.approx(0.4, abs=1e-4)
    assert 4 * 3.2 < pack.truth.voltage_v < 4 * 3.6
    assert 27 < pack.temperature_c < 35


def test_in_continuous_conduction_the_volts_around_the_loop_add_up():
    cell = plant()
    cell.duty = 0.35
    cell.step()
    truth = cell.truth
    assert truth.current_a > 1
    assert pytest.approx(truth.voltage_v + 0.07 * truth.current_a, 1e-4) == 0.35 * 12 - 0.65 * 0.4


def test_in_discontinuous_conduction_the_current_is_the_textbooks():
    converter = Converter(ohm=1e-9, diode_v=0, inductance_h=100e-6, frequency_hz=50e3)
    textbook_a = 0.2**2 * 12 * (12 - 4) / (2 * 100e-6 * 50e3 * 4)
    assert converter.current_a(0.2, 12, 4, 0) == pytest.approx(textbook_a)
    assert converter.current_a(0.9, 3, 4, 0) == 0


def test_sensors_add_their_offset_noise_and_steps_and_follow_the_seed():
    sensors = {"current_offset_a": 0.1, "current_noise_a": 0.03, "current_step_a": 0.02}

    def readings(seed):
        cell = plant(sensors=sensors, seed=seed)
        return np.array([cell.step().current_a for _ in range(500)])

    first = readings(1)
    assert (first.mean(), first.std()) == pytest.approx((0.1, 0.03), abs=0.004)
    assert first / 0.02 == pytest.approx(np.round(first / 0.02))
    assert (first == readings(1)).all()
    assert (first != readings(2)).any()


def test_schedules_repeat_and_an_empty_battery_drops_its_load():
    cell = plant(load=[(1, 2.0), (3, 0)], repeat_s=4)
    assert [round(cell.step().current_a) for _ in range(8)] == [0, -2, -2, 0] * 2
    cell = plant(soc=0.01, load=[(0, 1.0)], period_s=10)
    assert round([cell.step() for _ in range(30)][-1].current_a) == 0
    assert cell.soc > -0.002


def test_the_source_keeps_to_its_speed_and_ends_after_its_duration():
    samples, began_s = [], time.monotonic()
    source = SimulatorSettings(speed=200, duration_s=40).create(battery())
    asyncio.run(source.run(samples.append))
    assert [sample.time_s for sample in samples] == list(range(1, 41))
    assert time.monotonic() - began_s > 0.19


@pytest.mark.parametrize(
    ("keys", "message"),
    [({"load": [[5, 1], [2, 0]]}, "times must rise"), ({"period_s": 10}, "would be stale")],
)
def test_a_mistake_in_its_settings_is_named(keys, message):
    with pytest.raises(UserError, match=message):
        validate(SimulatorSettings, keys)

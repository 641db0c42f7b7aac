import numpy as np
import pytest

from bmsd.cell.battery import Battery
from bmsd.health.pack import pack_soc
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.protection.settings import ProtectionSettings
from tests.daemon.rigs import CELL, MODEL, pipeline, run, simulate


def health_after(soc, currents_a, **pack):
    monitor = pipeline(**pack)
    monitor.set_soc(soc)
    series, parallel = pack.get("series", 1), pack.get("parallel", 1)
    samples, _ = simulate([soc] * series, currents_a)
    run(monitor, [sample._replace(current_a=sample.current_a * parallel) for sample in samples])
    return monitor.health()


def test_time_to_empty_is_the_remaining_charge_over_the_current():
    health = health_after(0.8, [-1.45] * 361)
    assert health.remaining_ah == pytest.approx(0.75 * 2.9, rel=0.01)
    assert health.time_to_empty_s == pytest.approx(0.75 * 2 * 3600, rel=0.01)
    assert health.time_to_full_s is None


def test_time_to_full_is_given_only_while_charging():
    assert health_after(0.5, [1.45] * 361).time_to_full_s == pytest.approx(0.45 * 7200, rel=0.02)
    resting = health_after(0.5, [0.0] * 10)
    assert (resting.time_to_full_s, resting.time_to_empty_s) == (None, None)


def test_remaining_energy_is_what_a_slow_discharge_gives():
    samples, _ = simulate(0.8, [-0.029] * 800, dt_s=360)
    delivered_wh = sum(-sample.current_a * sample.voltage_v * 0.1 for sample in samples)
    assert health_after(0.8, [0.0]).remaining_wh == pytest.approx(delivered_wh, rel=0.02)


def test_a_round_trip_loses_energy_but_not_charge():
    health = health_after(0.6, [0.0] + [-2.0] * 300 + [2.0] * 300)
    assert health.charge_in_ah == pytest.approx(health.charge_out_ah)
    assert health.energy_in_wh > 1.02 * health.energy_out_wh


def test_figures_scale_with_the_pack():
    cell, pack = health_after(0.5, [-1] * 20), health_after(0.5, [-1] * 20, series=4, parallel=3)
    assert pack.remaining_wh == pytest.approx(12 * cell.remaining_wh)
    assert pack.max_charge_a == pytest.approx(3 * cell.max_charge_a)
    assert pack.time_to_empty_s == pytest.approx(cell.time_to_empty_s)


@pytest.mark.parametrize(("soc", "direction"), [(0.93, 1), (0.97, 1), (0.08, -1)])
def test_the_ten_second_limits_come_near_the_voltage_limit_but_do_not_pass_it(soc, direction):
    health = health_after(soc, [0.0])
    current_a = health.max_charge_a if direction > 0 else -health.max_discharge_a
    samples, _ = simulate(soc, [0.0] + [current_a] * 10)
    limit_v = CELL.max_v if direction > 0 else CELL.min_v
    used = (samples[-1].voltage_v - samples[0].voltage_v) / (limit_v - samples[0].voltage_v)
    assert 0.3 < used <= 1.0


@pytest.mark.parametrize("temperature_c", [0.0, 25.0, 45.0])
def test_a_learned_resistance_lowers_the_limits_at_any_temperature(temperature_c):
    unlimited = ProtectionSettings(max_discharge_a=100)

    def limit_a(name, wiring_share):
        currents_a = ([0.0] * 5 + [-2.0] * 5) * 60 + [0.0] * 60
        samples, _ = simulate(0.3, currents_a, temperature_c=temperature_c)
        ohm = wiring_share * float(MODEL.resistance_ohm(0.2, temperature_c, 1.0))
        monitor = Pipeline(Battery(CELL), Estimation.named(name), protection=unlimited)
        monitor.set_soc(0.3)
        run(monitor, [s._replace(voltage_v=s.voltage_v + ohm * s.current_a) for s in samples])
        return monitor.health().max_discharge_a

    sound_a = limit_a("augmented", 0.0)
    assert sound_a == pytest.approx(limit_a("ekf", 0.0), rel=0.1)
    assert limit_a("augmented", 0.5) < 0.85 * sound_a


@pytest.mark.parametrize(
    ("socs", "expected"),
    [([0.0, 0.2], 0.0), ([0.8, 1.0], 1.0), ([0.4, 0.6], 0.5), ([0.0, 1.0], 0.0)],
)
def test_a_pack_is_empty_with_its_first_cell_and_full_with_its_first(socs, expected):
    assert pack_soc(np.array(socs), np.full(2, 0.01), np.ones(2)).soc == pytest.approx(expected)


def test_the_weakest_cell_is_the_one_with_the_least_charge_not_the_lowest_soc():
    pack = pack_soc(np.array([0.5, 0.55]), np.full(2, 0.01), np.array([100.0, 80.0]))
    assert (pack.weakest_cell, pack.fullest_cell) == (1, 1)
    assert (pack.soc, pack.capacity_ah) == pytest.approx((0.55, 80.0))

"""The simulated banks against physics and closed forms."""

from dataclasses import fields, replace

import numpy as np
import pytest

from bmsd.bench.field.banks import chemistry
from bmsd.bench.field.banks.design import draw
from bmsd.bench.field.banks.plant import Plant
from bmsd.bench.field.banks.readings import observe, sensed_a
from bmsd.bench.field.banks.service import serve

PERFECT = {
    "offset_a": 0.0,
    "gain_in": 1.0,
    "gain_out": 1.0,
    "dead_band_a": 0.0,
    "current_step_a": 1e-6,
    "current_noise_a": 0.0,
    "outages_per_day": 0.0,
}


def design(seed, cells=None, sensors=None, **duty):
    drawn = draw(seed)
    return replace(
        drawn,
        cells=replace(drawn.cells, **(cells or {})),
        sensors=replace(drawn.sensors, **(sensors or {})),
        duty=replace(drawn.duty, **duty),
    )


def drive(plant, *legs):
    for current_c, minutes in legs:
        for _ in range(minutes):
            plant.step(np.array([current_c]))


@pytest.fixture(scope="module")
def served():
    daily = {"days": 3, "first_full_day": 0, "days_between_fulls": 1}
    designs = [design(seed, **daily) for seed in range(24)]
    return list(zip(designs, serve(designs), strict=True))


def test_a_bank_depends_on_its_seed_and_not_on_its_company(served):
    drawn, in_company = served[5]
    one, other = observe(drawn, serve([drawn])[0]), observe(drawn, in_company)
    for field in fields(one):
        np.testing.assert_array_equal(getattr(one, field.name), getattr(other, field.name))
    assert draw(5) == draw(5) != draw(6)


def test_a_perfect_sensor_counts_the_true_charge(served):
    for drawn, history in served:
        no_ripple = replace(history, unregulated=np.zeros_like(history.unregulated))
        bank = observe(replace(drawn, sensors=replace(drawn.sensors, **PERFECT)), no_ripple)
        counted_ah = np.cumsum(bank.current_a[1:] * np.diff(bank.time_s)) / 3600
        true_ah = (bank.true_soc[1:] - bank.true_soc[0]) * drawn.cells.capacity_ah
        assert abs(counted_ah - true_ah).max() < 1e-4 * drawn.cells.capacity_ah


def test_every_bank_fills_and_stays_within_its_chargers_voltage(served):
    for drawn, history in served:
        bank = observe(drawn, history)
        cell_v = bank.voltage_v / drawn.cells.series
        assert bank.full.any()
        assert bank.true_soc[bank.full].min() > 0.965
        assert cell_v[bank.full].min() > 3.42
        assert 0 < bank.true_soc.min() < bank.true_soc.max() < 1.001
        assert cell_v.max() < drawn.duty.stop_v + 0.02


def test_the_cut_off_leaves_a_bank_nearly_empty_and_at_rest():
    # Its charger's window opens ten hours later.
    heavy = design(0, days=1, start_soc=0.1, start_hour=21.0, daily_use=0.9, cutoff_v=2.9)
    (history,) = serve([heavy])
    assert 0 < history.soc.min() < 0.06
    assert history.current_c[540:595] == pytest.approx(0)
    assert history.current_c[-300:].min() < 0


@pytest.mark.parametrize("seed", range(10))
def test_the_rest_voltage_has_lfps_plateaus_and_graphites_step(seed):
    cells = draw(seed).cells
    soc = np.linspace(0, 1, 1001)
    rest_v = chemistry.rest_v(soc, cells)
    assert np.all(np.diff(rest_v) > 0)
    assert rest_v[0] < 2.6
    assert 3.28 < rest_v[450] < 3.31
    assert 3.32 < rest_v[880] < 3.36
    assert rest_v[-1] > 3.6
    step_soc = soc[450 + np.diff(rest_v[450:850]).argmax()]
    assert step_soc == pytest.approx(0.5 / cells.graphite_fill, abs=0.005)


def test_the_rest_voltage_depends_on_the_way_there():
    def rested_v(*legs):
        plant = Plant([design(1, cells={"hysteresis_v": 0.02}, start_soc=0.5, ambient_c=25.0)])
        drive(plant, *legs, (0.0, 1500))
        assert plant.soc[0] == pytest.approx(0.5)
        return plant.lowest_cell_v(np.zeros(1))[0]

    from_below, from_above = [(-0.4, 60), (0.4, 60)], [(0.4, 60), (-0.4, 60)]
    high_v, low_v = rested_v(*from_below), rested_v(*from_above)
    assert high_v - low_v == pytest.approx(0.04, abs=1e-4)
    assert low_v + 0.005 < rested_v(*from_above, (-0.4, 3), (0.4, 3)) < high_v - 0.005
    assert rested_v(*from_above, (0.4, 3), (-0.4, 3)) == pytest.approx(low_v, abs=1e-4)


def test_a_spheres_surface_leads_by_a_fifteenth_of_its_diffusion_time():
    plant = Plant([design(2, cells={"diffusion_s": 5400.0}, start_soc=0.2, ambient_c=25.0)])
    drive(plant, (0.3, 90))
    assert plant.surface_soc[0] - plant.soc[0] == pytest.approx(0.3 * 1.5 / 15, rel=0.01)


def test_a_cold_cell_sags_more():
    def sag_v(ambient_c):
        plant = Plant([design(3, start_soc=0.9, ambient_c=ambient_c)])
        return plant.lowest_cell_v(np.zeros(1))[0] - plant.lowest_cell_v(np.array([-0.4]))[0]

    assert sag_v(0.0) > 1.5 * sag_v(25.0) > 1.5 * sag_v(40.0) > 0
    # 50 kJ/mol doubles a rate in about ten degrees.
    assert chemistry.slowing(50e3, np.array(15.0)) == pytest.approx(2.0, abs=0.03)


def test_a_sensor_has_a_gain_each_way_an_offset_a_dead_band_and_steps():
    faults = {"gain_in": 1.1, "gain_out": 0.9, "offset_a": 0.25, "dead_band_a": 2.0}
    sensors = replace(draw(0).sensors, **(PERFECT | faults | {"current_step_a": 0.2}))
    read_a = sensed_a(np.array([10.0, 1.0, -2.0, -10.0]), sensors, np.random.default_rng(0))
    assert read_a == pytest.approx([11.2, 0, 0, -8.8])

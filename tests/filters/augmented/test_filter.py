"""The default filter on simulated batteries whose truth is known."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bmsd.cell.interface import Drive
from tests.filters.augmented.rig import DAY_S, HOUR_S, LFP, NMC, PRISMATIC, Rig, built_in, pulses


@pytest.mark.parametrize(
    ("cell", "plant", "soc", "offset_c"),
    [
        ((NMC,), None, 0.6, 0.005),
        (("lfp", 280.0), PRISMATIC, 0.5, -0.2 / 280),
        (("lfp", 280.0), PRISMATIC, 1.0, -0.2 / 280),
        (("lfp", 280.0), PRISMATIC, 0.8, 0.01),
    ],
)
def test_at_rest_for_a_week_with_an_offset_the_truth_stays_within_two_sigma(
    cell, plant, soc, offset_c
):
    rig = Rig(built_in(*cell), soc, plant, offset_c, noise_c=2e-4, hysteresis=float(soc == 1))
    error, sigma = rig.run(7 * DAY_S, 0.0, dt_s=900.0)
    assert np.all(np.abs(error) < 2 * sigma)
    assert abs(error[-1]) < abs(offset_c) * 7 * 24, "no better than counting"
    assert abs(rig.learned("current_offset_a") / rig.cell.capacity_ah - offset_c) < 7e-4


def test_on_the_plateau_sigma_stays_wide_until_the_voltage_says_more():
    rig = Rig(built_in(LFP), 0.55, hysteresis=-1.0)
    rig.run(600, 0.0)
    assert rig.sigma > 0.05
    error, sigma = rig.run(2 * HOUR_S, -0.22)
    assert np.all(np.abs(error) < 2 * sigma)
    assert sigma[-1] < 0.015


def test_once_converged_soc_moves_smoothly_even_where_it_must_be_corrected():
    cell = built_in(LFP)
    rig = Rig(cell, 1.0, cell.worn(0.8 * cell.capacity_ah), hysteresis=1.0)
    error, sigma = rig.run(1.5 * HOUR_S, -0.5, dt_s=5.0)
    converged = np.argmax(sigma < 0.025)
    assert error.max() > 0.03
    assert abs(error[-1]) < 0.01
    assert np.abs(np.diff(error[converged + 60 :])).max() < 0.0015


def test_capacity_resistance_and_offset_are_learned_with_an_honest_sigma():
    cell = built_in(NMC)
    plant = cell.worn(0.85 * cell.capacity_ah)
    rig = Rig(cell, 0.9, plant, offset_c=0.01)
    for _ in range(2):
        rig.run(1.3 * HOUR_S, pulses)
        rig.run(1.3 * HOUR_S, 0.45)
        # Without a rest, an offset looks like a gain by direction.
        rig.run(12 * HOUR_S, 0.0, dt_s=60.0)
    truths = {
        "capacity_ah": (plant.capacity_ah, "capacity_sigma_ah", 0.02),
        "resistance_ohm": (rig.plant.resistance_ohm(0.5, 25.0, 1.0), "resistance_sigma_ohm", 0.08),
        "current_offset_a": (0.01 * cell.capacity_ah, "current_offset_sigma_a", 0.25),
    }
    for name, (truth, sigma_name, tolerance) in truths.items():
        assert rig.learned(name) == pytest.approx(truth, rel=tolerance)
        assert abs(rig.learned(name) - truth) < 2.5 * rig.learned(sigma_name)


def test_noise_on_the_current_is_not_taken_for_a_low_resistance():
    rig = Rig(built_in(NMC), 0.6, noise_c=0.08)
    rig.run(HOUR_S, 0.0, dt_s=2.0)
    truth_ohm = rig.plant.resistance_ohm(0.5, 25.0, 1.0)
    assert rig.learned("resistance_ohm") == pytest.approx(truth_ohm, rel=0.1)


def charged_to_full(soc, believed_soc):
    plant = built_in(NMC)
    rig = Rig(built_in("nmc", 2.9), soc, plant)
    rig.filter.set_soc(np.array([believed_soc]), 0.002)
    c_rate = 0.5
    while c_rate > 0.02:
        rig.run(10, c_rate)
        held_v = rig.plant.measure(rig.truth, Drive(0.0, c_rate * 2.9, 25.0))[0]
        c_rate *= 0.97 if held_v > plant.max_v else 1.0
    rig.run(600, 0.0)
    return rig


def test_a_tapered_charge_marks_a_full_cell_whatever_the_filter_believed():
    rig = charged_to_full(0.5, believed_soc=0.4)
    assert rig.filter.state[0, 0] > 0.98
    assert rig.sigma < 0.01


def test_charge_counted_past_full_does_not_delay_the_next_discharge():
    rig = charged_to_full(0.95, believed_soc=0.975)
    rig.run(360, -0.5)
    assert rig.filter.state[0, 0] == pytest.approx(0.95, abs=0.005)


def test_a_load_beyond_the_fitted_ones_leaves_more_doubt():
    def sigma(sustained_c_rate):
        cell = built_in(NMC)
        coverage = cell.coverage.model_copy(update={"sustained_c_rate": sustained_c_rate})
        rig = Rig(cell.model_copy(update={"coverage": coverage}), 0.8)
        rig.read(600, -1.0)
        rig.filter.start(*rig.read(0.0, -1.0), None)
        return rig.run(600, -1.0)[1][-1]

    assert sigma(1.5) == sigma(None) < 0.99 * sigma(0.5)


@pytest.mark.parametrize(("wild_c", "wild_v"), [(0, 0.8), (0, -3.0), (-15, 0), (15, 0)])
def test_a_wild_reading_is_counted_and_changes_nothing(wild_c, wild_v):
    calm, upset = Rig(built_in(NMC), 0.7), Rig(built_in(NMC), 0.7)
    for rig, size in ((calm, 0), (upset, 1)):
        rig.run(900, -0.3)
        drive, voltage_v = rig.read(10.0, -0.3)
        drive = drive._replace(current_a=drive.current_a + size * wild_c * rig.cell.capacity_ah)
        rig.filter.step(drive, voltage_v + size * wild_v)
        rig.run(300, -0.3)
    assert (calm.learned("outliers"), upset.learned("outliers")) == (0, 1)
    assert upset.error == pytest.approx(calm.error, abs=2e-4)


@pytest.mark.parametrize("c_rate", [0.0, -0.3])
def test_a_lasting_change_is_believed_in_the_end(c_rate):
    rig = Rig(built_in(NMC), 0.9)
    rig.run(1800, c_rate)
    rig.truth[:, 0] -= 0.25
    rig.run(1200, c_rate)
    assert abs(rig.error) < min(0.02, 2 * rig.sigma)


def test_a_wild_first_reading_is_recovered_from():
    rig = Rig(built_in(NMC), 0.4)
    rig.filter.start(rig.read(0.0, 0.0)[0], np.array([4.18]), None)
    rig.run(600, -0.3)
    assert abs(rig.error) < min(0.02, 2 * rig.sigma)


def test_the_sample_rate_hardly_matters():
    results = []
    for dt_s in (0.1, 1.0, 10.0):
        cell = built_in(NMC)
        rig = Rig(cell, 0.7, cell.with_resistance(1.1), offset_c=0.01)
        rig.run(1200, pulses, dt_s)
        results.append((rig.error, rig.sigma))
    errors, sigmas = np.transpose(results)
    assert np.ptp(errors) < 0.007
    assert sigmas.max() < 1.3 * sigmas.min()


@pytest.mark.parametrize("name", [NMC, LFP])
@pytest.mark.parametrize("down_s", [1.0, 60.0, 8 * HOUR_S])
def test_a_restart_resumes_where_it_was_and_no_surer_than_before(name, down_s):
    rig = Rig(built_in(name), 1.0, hysteresis=1.0)
    rig.run(HOUR_S, pulses)
    error_before, sigma_before = rig.error, rig.sigma
    rig.read(down_s, 0.0)
    rig.restart(down_s)
    assert rig.sigma >= sigma_before
    error, _ = rig.run(60, 0.0, dt_s=1.0)
    assert np.abs(error - error_before).max() < (0.005 if down_s <= HOUR_S else 0.01)


@pytest.mark.parametrize("reported_s", [2 * HOUR_S, 5.0])
def test_a_battery_that_was_used_meanwhile_is_found_again_even_if_the_clock_stood(reported_s):
    rig = Rig(built_in(NMC), 0.9)
    rig.run(1800, -0.2)
    rig.read(2 * HOUR_S, -0.2)
    rig.restart(reported_s)
    rig.run(600, -0.2)
    assert abs(rig.error) < min(0.02, 2 * rig.sigma)


def test_lfp_that_was_used_meanwhile_keeps_the_truth_in_its_band():
    rig = Rig(built_in(LFP), 1.0, hysteresis=1.0)
    rig.run(1800, -0.3)
    rig.read(2 * HOUR_S, -0.15)
    rig.restart(2 * HOUR_S)
    rig.run(300, -0.3)
    error, sigma = rig.run(HOUR_S, -0.3)
    assert np.all(np.abs(error) < 2 * sigma)
    assert abs(error[-1]) < 0.02


def test_each_cell_of_a_large_pack_finds_its_own_soc():
    socs = np.linspace(0.4, 0.9, 48)
    rig = Rig(built_in(NMC), socs)
    rig.run(900, pulses)
    assert_allclose(rig.filter.state[:, 0], rig.truth[:, 0], atol=0.015)

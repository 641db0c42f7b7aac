"""Regulation, against a simulated cell and converter that differ from the controller's."""

import numpy as np
import pytest

from tests.charging.rig import CURRENT_A, Loop, battery

PACKS = [("nmc", 1), ("nmc", 4), ("lfp", 1), ("lfp", 4)]


def worst_error(trace, setpoint_a=CURRENT_A, samples=30):
    """Of the true current, averaged because the duty hunts between two steps of the timer."""
    means_a = np.convolve(trace.current_a, np.ones(samples) / samples, "valid")
    return np.abs(means_a / setpoint_a - 1).max()


@pytest.mark.parametrize(("chemistry", "series"), PACKS)
def test_a_charge_holds_its_current_within_3_percent_and_its_voltage_within_10_mv(
    chemistry, series
):
    loop = Loop(battery(chemistry, series), soc=0.7)
    start = loop.settle()
    trace = loop.run_to("done")

    assert start.current_a.max() < 1.15 * CURRENT_A
    constant = trace.where(lambda row: row.phase == "constant_current")
    assert len(constant) > 600
    assert worst_error(constant) < 0.03
    assert trace.voltage_v.max() < loop.pack.max_v + 0.010 * series
    assert trace.phases == ["constant_current", "constant_voltage", "done"]
    assert trace[-1].soc > 0.97
    assert not any(row.faults or row.warnings for row in start + trace)


@pytest.mark.parametrize("rate_hz", [1, 3, 10, 100])
@pytest.mark.parametrize("converter_ohm", [0.03, 0.5])
def test_one_tuning_serves_any_sample_rate_and_any_wiring(rate_hz, converter_ohm):
    loop = Loop(period_s=1 / rate_hz, converter={"ohm": converter_ohm})
    start = loop.settle()
    trace = loop.run(max(6, 200 / rate_hz))

    assert start.current_a.max() < 1.2 * CURRENT_A
    assert worst_error(trace, samples=max(30, 3 * rate_hz)) < 0.03


def test_with_a_fine_timer_every_single_sample_is_within_3_percent():
    loop = Loop(period_s=0.1, converter={"duty_steps": 20_000})
    loop.settle()
    assert worst_error(loop.run(100), samples=1) < 0.03


@pytest.mark.parametrize("rate_hz", [10, 100])
def test_the_voltage_limit_holds_at_high_rates_too(rate_hz):
    loop = Loop(battery("lfp"), soc=0.995, period_s=1 / rate_hz)
    trace = loop.run(30)
    assert trace[-1].phase == "constant_voltage"
    assert 3.55 < trace.voltage_v.max() < 3.61


@pytest.mark.parametrize("inductance_h", [22e-6, 1.0])
@pytest.mark.parametrize("supply_v", [10.5, 13.5])
def test_the_soft_start_is_gentle_and_takes_seconds(inductance_h, supply_v):
    converter = {"inductance_h": inductance_h}
    trace = Loop(period_s=0.1, supply=[(0, supply_v)], converter=converter).run(25)

    assert trace[0].duty == 0
    assert trace.duty[20] > 0
    assert trace.current_a.max() < 1.2 * CURRENT_A
    assert trace.current_a[150:].mean() == pytest.approx(CURRENT_A, rel=0.03)


def test_a_start_on_a_cold_and_nearly_full_cell_keeps_the_voltage_limit():
    loop = Loop(soc=0.99, ambient_c=3, resistance_factor=2, converter={"inductance_h": 22e-6})
    assert 4.19 < loop.run(600).voltage_v.max() < 4.21


@pytest.mark.parametrize("is_measured", [False, True])
def test_a_diode_in_series_with_the_battery_is_overcome(is_measured):
    converter = {"series_diode_v": 0.5, "inductance_h": 1.0}
    loop = Loop(supply=[(0, 12.0)], sensors={"supply": is_measured}, converter=converter)
    assert not loop.settle().all_faults


def test_a_large_pack_with_thick_wires_needs_no_tuning():
    loop = Loop(
        battery("lfp", 4, 280.0),
        {"current_a": 40.0},
        soc=0.97,
        sensors={"current_noise_a": 0.1, "current_step_a": 0.1, "voltage_step_v": 0.01},
        converter={"ohm": 0.006, "inductance_h": 22e-6},
    )
    start = loop.settle()
    trace = loop.run_to("done")

    assert start.current_a.max() < 48
    assert worst_error(trace.where(lambda row: row.phase == "constant_current"), 40.0) < 0.03
    assert trace.voltage_v.max() < 14.44
    assert not trace.all_faults


@pytest.mark.parametrize(("series", "soc", "guess"), [(1, 0.55, 0.1), (4, 0.45, 0.95)])
def test_an_80_percent_target_is_met_within_1_5_points_from_a_wrong_guess(series, soc, guess):
    loop = Loop(battery("nmc", series), {"soc_target": 0.8}, guess=guess, soc=soc)
    loop.run(6000, until=lambda row: row.phase == "done" and row.soc > soc + 0.01)
    after = loop.run(600)

    assert after[-1].phase == "done"
    assert after.soc == pytest.approx(0.8, abs=0.015)


@pytest.mark.parametrize("is_measured", [False, True])
@pytest.mark.parametrize(("sagged_v", "sag_s"), [(11, 8), (8, 1), (8, 8), (4.5, 8), (0, 60)])
def test_a_supply_that_sags_and_returns_leaves_no_lasting_overshoot(is_measured, sagged_v, sag_s):
    loop = Loop(period_s=0.1, sensors={"supply": is_measured})
    loop.settle()
    loop.change(supply=sagged_v)
    loop.run(sag_s)
    loop.change(supply=12.6)
    trace = loop.run(50)

    # The sample that shows the return, and one of delay.
    assert (trace.current_a > 1.5 * CURRENT_A).sum() <= 2
    assert trace.current_a.max() < 13
    assert trace.current_a[-50:].mean() == pytest.approx(CURRENT_A, rel=0.03)


@pytest.mark.parametrize("period_s", [0.1, 1.0])
def test_a_supply_that_sags_and_returns_near_full_leaves_no_lasting_overvoltage(period_s):
    loop = Loop(soc=0.98, period_s=period_s)
    loop.run_to("constant_voltage")
    loop.change(supply=8)
    loop.run(80 * period_s)
    loop.change(supply=12.6)
    trace = loop.run(600 * period_s)

    assert (trace.voltage_v > 4.21).sum() <= 2
    assert trace[-1].phase == "constant_voltage"


def test_a_measured_supply_that_vanishes_under_a_load_cuts_the_duty_at_once():
    loop = Loop(load=[(0, 1.0)], sensors={"supply": True, "voltage_noise_v": 0})
    loop.settle()
    loop.change(supply=0, load=0)
    assert loop.run(1)[-1].duty == 0


def test_a_deep_sag_is_not_followed_even_where_it_is_measured():
    loop = Loop(period_s=0.1, sensors={"supply": True})
    usual_duty = loop.settle()[-1].duty
    loop.change(supply=5.0)
    trace = loop.run(30)

    assert trace.duty.max() < 1.6 * usual_duty
    assert trace[-1].duty == 0
    assert trace[-1].warnings == ("no_supply",)


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
@pytest.mark.parametrize("load_a", [0.3, 3.0])
@pytest.mark.parametrize("period_s", [0.1, 1.0])
def test_a_load_that_goes_off_in_constant_voltage_leaves_no_lasting_overshoot(
    chemistry, load_a, period_s
):
    loop = Loop(battery(chemistry), {"max_converter_a": 5.0}, soc=0.985, period_s=period_s)
    loop.run(3000, until=lambda row: row.phase == "constant_voltage" and row.current_a > 0.3)
    loop.change(load=load_a)
    assert loop.run(200 * period_s)[-1].current_a > 0
    loop.change(load=0)
    trace = loop.run(300 * period_s)

    assert trace.voltage_v[2:].max() < loop.pack.max_v + 0.010
    assert not trace.all_faults


@pytest.mark.parametrize(("period_s", "pulse_s"), [(0.1, 1), (0.1, 7), (1.0, 3), (1.0, 40)])
def test_a_pulsing_load_neither_stops_the_charge_nor_raises_a_fault(period_s, pulse_s):
    loop = Loop(period_s=period_s, load=[(0, 0), (pulse_s, 1.0)], repeat_s=2 * pulse_s)
    trace = loop.run(2000 * period_s)

    assert not trace.all_faults
    # A load that switches within every measuring pause keeps the converter's bound low.
    share = 0.3 if pulse_s <= 3 * period_s else 0.5
    assert trace.current_a[500:].mean() > share * CURRENT_A


def test_the_duty_is_not_left_up_when_load_and_supply_go_together():
    loop = Loop(period_s=0.1, load=[(0, 1.0)])
    loop.settle()
    loop.change(load=0, supply=0)
    assert "no_current" in loop.run(100).all_faults


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_the_highest_cell_limits_the_charge_of_a_pack(chemistry):
    loop = Loop(battery(chemistry, 4), soc=0.8, imbalance=0.12, sensors={"cells": True})
    trace = loop.run_to("done")

    max_v = loop.pack.cell.max_v
    assert max_v - 0.02 < trace.highest_cell_v.max() < max_v + 0.010
    assert trace.voltage_v.max() < loop.pack.max_v - 0.1
    assert not trace.all_faults


def test_a_coarse_sensor_with_no_noise_is_not_taken_for_a_stuck_one():
    quiet = {"current_noise_a": 0, "voltage_noise_v": 0}
    coarse = {"current_step_a": 0.01, "voltage_step_v": 0.01}
    loop = Loop(battery("lfp"), sensors=quiet | coarse, converter={"duty_steps": 10**6})
    loop.settle()
    trace = loop.run(2000)

    assert not any(row.faults or row.warnings for row in trace)
    assert np.median(trace.current_a) == pytest.approx(CURRENT_A, rel=0.03)

"""When a charge begins, what current it asks for, and when it ends."""

import json

import numpy as np
import pytest

from bmsd.errors import UserError
from tests.charging.rig import CURRENT_A, Loop, battery, estimate


def test_five_stages_step_down_at_the_voltage_limit():
    trace = Loop(charger={"profile": "five-stage"}, soc=0.8).run_to("done")

    assert trace.phases == [*(f"stage_{number}" for number in range(1, 6)), "done"]
    for number, share in enumerate([1, 0.5, 0.4, 0.3, 0.2], 1):
        stage = trace.where(lambda row, name=f"stage_{number}": row.phase == name)
        assert np.median(stage.current_a) == pytest.approx(share * CURRENT_A, rel=0.05)
        assert 4.17 < stage.voltage_v.max() < 4.21


@pytest.mark.parametrize("profile", ["cc-cv", "five-stage"])
def test_both_profiles_stop_at_the_soc_target(profile):
    trace = Loop(charger={"profile": profile, "soc_target": 0.6}, soc=0.55).run_to("done")
    assert trace[-1].soc == pytest.approx(0.6, abs=0.001)


def test_doubt_ends_a_charge_early_so_that_two_sigma_stay_within_1_5_points():
    loop = Loop(charger={"soc_target": 0.8}, soc=0.65)
    loop.estimate = lambda: estimate(loop.plant.soc, sigma=0.05)
    assert loop.run_to("done")[-1].soc + 2 * 0.05 == pytest.approx(0.815, abs=0.001)


def test_a_charge_that_doubt_held_back_starts_when_the_doubt_has_gone():
    loop = Loop(charger={"soc_target": 0.8}, soc=0.77)
    loop.estimate = lambda: estimate(0.77, sigma=0.2)
    assert loop.run(60).duty.max() == 0
    loop.estimate = lambda: estimate(0.77, sigma=0.005)
    assert loop.run(20).duty.max() > 0


def test_the_voltage_limit_overrides_an_estimate_that_is_far_too_low():
    loop = Loop(charger={"soc_target": 0.8}, soc=0.95)
    loop.estimate = lambda: estimate(0.02)
    assert loop.run_to("done").voltage_v.max() < 4.21
    assert loop.run(300).duty.max() == 0


def test_a_deeply_discharged_cell_gets_a_tenth_of_c_until_it_has_recovered():
    loop = Loop(soc=0.0)
    trace = loop.run_to("constant_current")

    assert trace.phases == ["precharge", "constant_current"]
    assert trace.current_a.max() < 0.3 * CURRENT_A
    assert np.median(trace.current_a) == pytest.approx(0.29, rel=0.1)
    assert trace[-1].voltage_v > 3.0
    assert loop.settle()[-1].setpoint_a == CURRENT_A


def test_a_new_charge_starts_only_after_the_restart_threshold():
    loop = Loop(charger={"soc_target": 0.6, "restart_drop": 0.1}, soc=0.58)
    loop.run_to("done")
    loop.change(load=2.9)
    trace = loop.run(1000, until=lambda row: row.duty > 0)
    assert trace[-1].soc == pytest.approx(0.5, abs=0.002)


@pytest.mark.parametrize(("temperature_c", "share"), [(5, 0.6), (25, 1), (42.5, 0.6), (-1, 0)])
def test_the_current_is_derated_toward_both_temperature_limits(temperature_c, share):
    loop = Loop()
    loop.tamper = lambda sample: sample._replace(temperature_c=temperature_c)
    assert loop.run(250).current_a[-50:].mean() == pytest.approx(share * CURRENT_A, rel=0.03)


def test_without_a_temperature_only_an_explicit_setting_allows_a_charge():
    refused = Loop(sensors={"temperature": False}).run(60)
    assert refused.duty.max() == 0
    assert refused[-1].faults == ("no_temperature",)
    allowed = Loop(charger={"without_temperature": True}, sensors={"temperature": False})
    assert not allowed.settle().all_faults


def test_the_time_limit_ends_a_charge_and_says_so():
    loop = Loop(charger={"max_time_h": 0.1})
    assert 360 < loop.run_to("done")[-1].time_s < 400
    assert set(loop.run(100).where(lambda row: row.duty == 0).warnings.flat) == {"time_limit"}
    loop.supervisor.clear_faults()
    assert loop.run(20).duty.max() > 0


def test_time_without_a_supply_does_not_use_up_the_time_limit():
    loop = Loop(charger={"max_time_h": 0.1}, supply=[(2000, 12.0)])
    assert "done" not in loop.run(2200).phases
    assert loop.run(10)[-1].current_a > 1


def test_a_commanded_lower_current_gets_more_time():
    loop = Loop(charger={"max_time_h": 0.1})
    loop.supervisor.set_current_limit(CURRENT_A / 2)
    trace = loop.run_to("done")
    assert 720 < trace[-1].time_s < 760
    assert trace.current_a[-100:].mean() == pytest.approx(CURRENT_A / 2, rel=0.03)


def test_a_sensor_offset_above_the_tail_current_does_not_prevent_the_end():
    trace = Loop(soc=0.97, sensors={"current_offset_a": 0.2}).run_to("done", 3000)
    assert not trace.all_faults


def test_switching_off_zeroes_the_duty_at_once_and_outlasts_a_restart():
    loop = Loop()
    loop.settle()
    loop.supervisor.set_enabled(False)
    assert loop.supervisor.control.charger.duty == 0
    loop.restart()
    assert loop.run(30).phases == ["off"]
    loop.supervisor.set_enabled(True)
    assert loop.run(30).duty.max() > 0


@pytest.mark.parametrize("value", [-0.1, 1.46, float("nan"), float("inf")])
def test_no_command_passes_the_configured_limits(value):
    supervisor = Loop(charger={"soc_target": 0.9}).supervisor
    for command in (supervisor.set_current_limit, supervisor.set_soc_target):
        with pytest.raises(UserError, match="must be from 0 to the configured"):
            command(value)
    assert supervisor.control.charger[-2:] == (0.9, CURRENT_A)


def test_a_raised_target_starts_a_charge_and_a_lowered_one_ends_it():
    loop = Loop(soc=0.5)
    loop.supervisor.set_soc_target(0.51)
    loop.run_to("done")
    loop.supervisor.set_soc_target(0.53)
    assert loop.run(20).duty.max() > 0
    loop.supervisor.set_soc_target(0.4)
    assert loop.run(20).duty.max() == 0


# The faults that users of similar products report.


@pytest.mark.parametrize("chemistry", ["nmc", "lfp"])
def test_a_restart_does_not_forget_that_the_charge_had_ended(chemistry):
    loop = Loop(battery(chemistry), soc=0.97)
    loop.run_to("done")
    loop.run(300)
    loop.restart()
    assert loop.run(300).phases == ["done"]


def test_a_restart_keeps_the_stage_and_the_saved_state_is_plain_json():
    loop = Loop(charger={"profile": "five-stage"}, soc=0.9)
    loop.run_to("stage_3")
    json.dumps(loop.supervisor.save(), allow_nan=False)
    loop.restart()
    assert loop.run(20).phases == ["stage_3"]


@pytest.mark.parametrize(
    ("charger", "protection"),
    [
        ({"voltage_v": 14.0}, {}),
        ({}, {"max_cell_v": 3.5}),
        ({"voltage_v": 14.0}, {"max_cell_v": 3.55}),
    ],
)
def test_the_users_lower_voltage_wins_and_nothing_oscillates_near_full(charger, protection):
    trace = Loop(battery("lfp", 4), charger, protection, soc=0.9).run_to("done")

    assert 13.9 < trace.voltage_v.max() < 14.04
    assert trace.phases == ["constant_current", "constant_voltage", "done"]
    taper = trace.where(lambda row: row.phase == "constant_voltage")
    assert taper.duty.min() > 0
    rebound_a = taper.current_a - np.minimum.accumulate(taper.current_a)
    assert rebound_a[100:].max() < 0.15 * CURRENT_A


@pytest.mark.parametrize("is_measured", [False, True])
def test_weak_sun_ends_the_charge_by_soc_below_the_charge_voltage(is_measured):
    weak = {"supply_ohm": 150.0}
    loop = Loop(battery("lfp"), soc=0.96, converter=weak, sensors={"supply": is_measured})
    loop.estimate = lambda: estimate(loop.plant.soc, sigma=0.001)
    trace = loop.run_to("done")

    assert trace.current_a.max() < 0.2 * CURRENT_A
    assert trace.voltage_v.max() < 3.56
    assert trace[-1].soc > 0.99


def test_weak_sun_ends_the_charge_by_time_where_the_estimate_is_unsure():
    loop = Loop(battery("lfp"), {"max_time_h": 0.3}, converter={"supply_ohm": 100.0})
    loop.estimate = lambda: estimate(0.6, sigma=0.2)
    assert loop.run_to("done", 1500)[-1].warnings == ("time_limit",)


def test_weak_sun_does_not_wind_the_regulator_up():
    loop = Loop(converter={"supply_ohm": 100.0})
    weak = loop.run(1500)
    assert weak.duty[-1] == pytest.approx(weak.duty[300], abs=0.01)
    for supply_ohm in np.geomspace(100, 0.1, 400):
        loop.change(converter={"supply_ohm": supply_ohm})
        assert loop.run(1)[-1].current_a < 1.3 * CURRENT_A
    assert loop.run(60).current_a[-20:].mean() == pytest.approx(CURRENT_A, rel=0.03)


@pytest.mark.parametrize("cause", ["switched off", "limit 0", "cold", "no supply", "low limit"])
def test_a_low_current_that_has_another_cause_is_not_taken_for_full(cause):
    loop = Loop(soc=0.9)
    loop.run_to("constant_voltage")
    {
        "switched off": lambda: loop.supervisor.set_enabled(False),
        "limit 0": lambda: loop.supervisor.set_current_limit(0),
        "low limit": lambda: loop.supervisor.set_current_limit(0.05),
        "cold": lambda: setattr(loop, "tamper", lambda sample: sample._replace(temperature_c=-5)),
        "no supply": lambda: loop.change(supply=0),
    }[cause]()
    trace = loop.run(300)

    assert trace.current_a[-100:].mean() < 0.145
    assert "done" not in trace.phases


def test_full_needs_the_voltage_and_the_tail_current_together_for_30_s():
    last = Loop(soc=0.97).run_to("done")[-30:]
    assert np.mean([row.current_a for row in last]) < 0.145
    assert min(row.voltage_v for row in last) > 4.19


def test_a_target_raised_in_the_configuration_starts_a_charge():
    ended = Loop(charger={"soc_target": 0.51}, soc=0.5)
    ended.run_to("done")
    raised = Loop(charger={"soc_target": 0.9}, soc=0.51)
    raised.supervisor.restore(ended.supervisor.save())
    assert raised.run(20).duty.max() > 0

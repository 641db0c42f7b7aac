"""A test for each row of the table of failures in docs/inverter.md, but for the daemon's rows."""

import pytest

from bmsd.sample import BmsView
from tests.charging.inverter.rig import Rig, charge, discharge


def test_nothing_is_said_before_the_first_valid_sample():
    assert Rig().run(100, is_silent=True) is None


def test_without_samples_the_charge_stops_and_a_mid_range_discharge_goes_on_for_its_time():
    rig = Rig(blind_discharge_s=600)
    rig.run()
    told = rig.run(5, is_silent=True)
    assert (told.phase, charge(told), discharge(told)) == ("blind", (0, "blind"), (80, "blind"))
    assert (told.charge_voltage_v, told.alarms, told.warnings) == (52.8, (), ("internal",))
    assert rig.run(585).discharge_current_a == 80
    told = rig.run(15)
    assert (told.discharge_current_a, told.alarms) == (0, ("internal",))
    assert (told.charge_voltage_v, told.soc) == (52.8, 0.5)
    told = rig.run(200, is_silent=False)
    assert (told.charge_current_a, told.discharge_current_a, told.alarms) == (50, 80, ())


def test_without_samples_a_low_battery_is_not_discharged():
    rig = Rig()
    assert rig.run(low_v=3.15).discharge_current_a == 80
    assert discharge(rig.run(5, is_silent=True)) == (0, "blind")


def test_without_samples_a_full_battery_is_not_left_at_the_absorption_voltage():
    rig = Rig()
    rig.run(cell_v=3.45, current_a=5)
    told = rig.run(1300, 20, is_silent=True)
    assert (told.charge_voltage_v, told.discharge_current_a) == (54.0, 80)


@pytest.mark.parametrize(
    ("stop_c", "not_yet_c", "resume_c", "cause"), [(-1, 1.5, 3, "cold"), (46, 44, 42, "hot")]
)
def test_frost_or_heat_stops_the_charge_with_no_alarm(stop_c, not_yet_c, resume_c, cause):
    rig = Rig()
    rig.run()
    told = rig.run(1, 1, temperature_c=stop_c)
    assert (charge(told), told.discharge_current_a) == ((0, cause), 80)
    assert (told.charge_voltage_v, told.alarms, told.warnings) == (52.8, (), (cause,))
    assert rig.run(100, temperature_c=not_yet_c).charge_current_a == 0
    assert rig.run(100, temperature_c=resume_c).charge_current_a > 0


def test_in_frost_the_voltage_opposes_a_charge_and_forces_no_discharge():
    assert Rig().run(temperature_c=-5, current_a=10).charge_voltage_v < 52.8
    assert Rig().run(temperature_c=-5, current_a=-10).charge_voltage_v > 52.8


@pytest.mark.parametrize(("temperature_c", "cause"), [(-21, "cold"), (61, "hot")])
def test_an_extreme_temperature_stops_both_with_an_alarm(temperature_c, cause):
    told = Rig().run(temperature_c=temperature_c)
    assert (charge(told), discharge(told), told.alarms) == ((0, cause), (0, cause), (cause,))


def test_a_missing_temperature_stops_the_charge_unless_that_is_allowed():
    rig = Rig()
    rig.run()
    assert rig.run(25, temperature_c=None).charge_current_a == 50
    told = rig.run(15)
    assert (charge(told), told.discharge_current_a) == ((0, "no_temperature"), 80)
    assert Rig(without_temperature=True).run(temperature_c=None).charge_current_a == 50


def test_missing_cell_voltages_allow_only_the_float_voltage():
    rig = Rig()
    rig.run()
    told = rig.run(40, has_cells=False)
    assert (told.charge_voltage_v, told.charge_voltage_cause) == (54.0, "no_cells")
    assert Rig().run(40, has_cells=False).charge_voltage_v == 55.2


def test_an_empty_cell_ends_the_discharge_until_it_has_been_charged():
    rig = Rig()
    told = rig.run(cell_v=3.15, low_v=2.75)
    assert (discharge(told), told.alarms, told.warnings) == ((0, "low_cell"), (), ("low_voltage",))
    assert rig.run(600, low_v=3.0).discharge_current_a == 0
    assert rig.run(60, low_v=3.12).discharge_current_a == 80


@pytest.mark.parametrize("glitch", [{"low_v": 2.0}, {"temperature_c": 85}, {"high_v": 4.5}])
def test_one_wild_reading_does_not_cut_the_house_off(glitch):
    rig = Rig()
    rig.run()
    told = rig.run(5, **glitch)
    assert (told.discharge_current_a, told.alarms) == (80, ())


@pytest.mark.parametrize(
    ("cell", "alarm"), [({"high_v": 3.67}, "high_voltage"), ({"low_v": 2.45}, "low_voltage")]
)
def test_a_cell_past_its_limit_raises_an_alarm(cell, alarm):
    assert Rig().run(**cell).alarms == (alarm,)


@pytest.mark.parametrize(
    "bms",
    [
        BmsView(None, False, True, ("cell_high_voltage",)),
        BmsView(alarms=("cold",)),
        BmsView(charge_voltage_limit_v=0.1, charge_current_limit_a=0),
    ],
)
def test_a_bms_that_forbids_charging_leaves_the_house_its_power(bms):
    told = Rig().run(bms=bms)
    assert (charge(told), told.discharge_current_a) == ((0, "bms"), 80)
    assert (told.charge_voltage_v, told.alarms) == (52.8, ())


def test_a_bms_that_forbids_discharging_passes_its_trip_on():
    told = Rig().run(bms=BmsView(None, True, False, ("short_circuit",)))
    assert (told.charge_current_a, discharge(told)) == (50, (0, "bms"))
    assert told.alarms == ("short_circuit",)


def test_a_silent_pack_takes_its_part_of_the_limits_and_the_absorption_with_it():
    rig = Rig((100, 300))
    rig.run()
    rig.packs[0]["is_silent"] = True
    told = rig.run(5)
    assert (charge(told), discharge(told)) == ((37.5, "pack_offline"), (60, "pack_offline"))
    assert (told.charge_voltage_v, told.alarms, told.warnings) == (54.0, (), ("internal",))


def test_a_blocked_pack_takes_its_part_and_stops_the_bank_if_its_current_goes_on():
    rig = Rig((100, 100))
    rig.packs[0] |= {"bms": BmsView(None, False, True, ("cell_high_voltage",)), "high_v": 3.66}
    told = rig.run(60)
    assert (charge(told), told.discharge_current_a) == ((25, "pack_blocked"), 80)
    assert (told.charge_voltage_v, told.alarms) == (55.2, ())
    assert charge(rig.run(20, current_a=10)) == (0, "bms")
    assert charge(rig.run(600, current_a=0)) == (0, "bms")


def test_packs_on_one_link_go_and_come_back_in_turn_and_the_house_stays_on():
    rig = Rig((100, 100))
    rig.packs[1]["bms"] = BmsView(None, True, False)
    before_a = rig.run(60).discharge_current_a
    for _ in range(5):
        rig.time_s += 1
        rig.bank.step(rig.time_s)
    rig.bank.lose(0)
    told = rig.bank.step(rig.time_s).inverter
    assert (charge(told), discharge(told)) == ((0, "blind"), (before_a, "blind"))
    rig.run(60, is_silent=True)
    rig.packs[1]["is_silent"] = False
    assert rig.run(2, step_s=1).discharge_current_a == before_a == 40
    assert rig.run(2, step_s=1, is_silent=False).phase != "blind"


def test_a_pack_that_comes_back_alone_is_the_bank_after_a_wait():
    rig = Rig((100, 300))
    rig.run()
    rig.run(60, is_silent=True)
    rig.packs[1]["is_silent"] = False
    assert discharge(rig.run(15, step_s=1)) == (60, "pack_offline")

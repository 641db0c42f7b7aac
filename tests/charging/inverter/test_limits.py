import json
import math
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.errors import UserError
from bmsd.sample import BmsView
from tests.charging.inverter.rig import Rig, charge, discharge

DAY_S = 86_400


def test_the_first_word_is_the_users_limits_with_no_placeholder():
    told = Rig().run(5)
    assert (told.phase, told.charge_voltage_v, told.soc) == ("bulk", 55.2, 0.5)
    assert (charge(told), discharge(told)) == ((50, "user"), (80, "user"))
    assert told.alarms == told.warnings == ()


def test_the_bmss_lower_limits_win_and_its_higher_ones_do_not():
    told = Rig().run(bms=BmsView(None, True, True, (), 54.4, 20, 200))
    assert (told.charge_voltage_v, told.charge_voltage_cause) == (54.4, "bms")
    assert (charge(told), discharge(told)) == ((20, "bms"), (80, "user"))


def test_the_model_limits_a_current_that_the_cells_could_not_bear():
    told = Rig(max_charge_a=3000, max_discharge_a=3000).run(temperature_c=35)
    assert told.charge_current_cause == told.discharge_current_cause == "model"
    assert 25 < told.charge_current_a < told.discharge_current_a < 1000


@pytest.mark.parametrize(
    ("high_v", "current_a"), [(3.40, 50), (3.45, 22.2), (3.50, 5.5), (3.55, 0), (3.64, 0)]
)
def test_the_charge_tapers_on_the_highest_cell(high_v, current_a):
    told = Rig().run(cell_v=3.36, high_v=high_v)
    assert (told.charge_current_a, told.discharge_current_a) == (current_a, 80)


def test_a_high_cell_also_lowers_the_voltage_but_only_to_near_the_packs():
    told = Rig().run(cell_v=3.36, high_v=3.6)
    assert told.charge_voltage_cause == "high_cell"
    assert 54.0 - 0.5 < told.charge_voltage_v < 54.0


@pytest.mark.parametrize(("low_v", "current_a"), [(3.1, 80), (2.95, 40), (2.8, 0), (2.6, 0)])
def test_the_discharge_tapers_on_the_lowest_cell(low_v, current_a):
    told = Rig().run(cell_v=3.2, low_v=low_v)
    assert (told.charge_current_a, told.discharge_current_a) == (50, current_a)


def test_a_cold_or_hot_battery_is_charged_gently():
    currents_a = [Rig().run(temperature_c=c).charge_current_a for c in (1, 5, 12, 38, 43)]
    assert currents_a[0] < 6 < currents_a[1] < 20
    assert currents_a[2] == currents_a[3] == 50 > currents_a[4] > 0


def test_limits_fall_at_once_and_rise_slowly():
    rig = Rig()
    rig.run()
    assert charge(rig.run(1, 1, bms=BmsView(charge_current_limit_a=10))) == (10, "bms")
    assert charge(rig.run(12, 1, bms=BmsView())) == (15, "rising")
    assert charge(rig.run(90, 1)) == (50, "user")


def test_a_noisy_cell_does_not_make_the_limits_flutter():
    rig = Rig()
    for step in range(20):
        rig.run(60, cell_v=3.38, high_v=3.47 + 0.002 * (-1) ** step)
    assert len({(told.charge_current_a, told.charge_voltage_v) for told in rig.told[2:]}) == 1


def test_absorption_ends_on_the_tail_current_and_then_ramps_down_to_float():
    rig = Rig()
    told = rig.run(900, cell_v=3.45, current_a=10, soc=1.0)
    assert (told.phase, told.soc, told.charge_voltage_v) == ("absorption", 0.99, 55.2)
    told = rig.run(130, current_a=2)
    assert (told.phase, told.soc) == ("float", 1)
    assert rig.run(1300, cell_v=3.38).charge_voltage_v == 54.0
    voltages_v = [told.charge_voltage_v for told in rig.told]
    assert all(0 <= before - after < 0.02 for before, after in pairwise(voltages_v))


def test_unbalanced_cells_absorb_until_the_time_is_up_which_survives_a_restart():
    rig = Rig(max_absorption_s=1000)
    assert rig.run(600, cell_v=3.44, high_v=3.49, current_a=1, soc=1.0).phase == "absorption"
    rig.restart(json.loads(json.dumps(rig.bank.save())))
    assert rig.run(350).phase == "absorption"
    assert rig.run(100).phase == "float"
    rig.restart(json.loads(json.dumps(rig.bank.save())))
    assert rig.run(5).soc == 1


def test_a_cloud_is_no_tail_current_and_a_strong_charge_is_no_absorption():
    rig = Rig(max_absorption_s=1000)
    assert rig.run(1500, 30, cell_v=3.43, current_a=50, soc=0.7).phase == "bulk"
    rig.run(60, cell_v=3.45, current_a=10, soc=0.98)
    assert rig.run(1500, 30, cell_v=3.37, current_a=0).phase == "absorption"


def test_a_bms_that_ends_the_absorption_itself_has_ended_the_charge():
    rig = Rig()
    rig.run(60, cell_v=3.45, current_a=10, soc=0.99)
    assert rig.run(cell_v=3.41, current_a=0, bms=BmsView(allows_charge=False)).soc == 1


def test_the_sent_soc_leaves_100_percent_gradually_and_a_new_charge_begins():
    rig = Rig()
    rig.run(200, cell_v=3.45, current_a=1, soc=0.94)
    sent = [rig.run(cell_v=3.33, soc=0.94 - drop / 100).soc for drop in range(12)]
    assert sent[0] == 1
    assert sent[-1] == pytest.approx(0.83)
    assert all(0 <= before - after < 0.04 for before, after in pairwise(sent))
    assert rig.run(600).charge_voltage_v == 55.2


def test_the_bank_is_held_at_its_target_with_the_voltage_near_its_own():
    rig = Rig(soc_target=0.8)
    told = rig.run(cell_v=3.34, soc=0.8)
    assert (told.phase, charge(told), told.discharge_current_a) == ("hold", (0, "soc_target"), 80)
    assert told.charge_voltage_v == pytest.approx(53.44)
    assert rig.run(soc=0.78).charge_current_a == 0
    assert rig.run(200, soc=0.76).charge_current_a == 50


def test_a_low_cell_is_charged_whatever_the_estimate_says():
    assert Rig(soc_target=0.8).run(cell_v=3.1, soc=0.9).charge_current_a == 50


def test_a_wide_band_asks_for_one_full_charge_and_not_for_the_grid():
    rig = Rig(soc_target=0.8)
    assert rig.run(40 * DAY_S, DAY_S, soc=0.8, sigma=0.04).full_charge is None
    told = rig.run(200, sigma=0.06)
    assert (told.full_charge, told.charge_current_a, told.grid_charge) == ("uncertainty", 50, False)
    assert rig.run(soc=0.97, sigma=0.01).full_charge == "uncertainty"
    told = rig.charge_to_full()
    assert (told.full_charge, told.phase, told.soc) == (None, "hold", 1)


def test_a_band_that_has_narrowed_otherwise_needs_no_full_charge():
    rig = Rig(soc_target=0.5)
    assert rig.run(soc=0.6, sigma=0.1).full_charge == "uncertainty"
    assert rig.run(sigma=0.01).phase == "hold"


def test_cells_that_ended_unbalanced_get_another_full_charge_after_three_days():
    rig = Rig(soc_target=0.8, max_absorption_s=100)
    rig.run(200, cell_v=3.4, high_v=3.5, soc=0.7)
    assert rig.run(2 * DAY_S, DAY_S / 2, cell_v=3.3, high_v=None).full_charge is None
    assert rig.run(1.5 * DAY_S, DAY_S / 2).full_charge == "balance"


def test_the_grid_is_asked_only_as_configured():
    assert not Rig().run(soc=0.01, sigma=0.3).grid_charge
    assert Rig(full_charge_from_grid=True).run(sigma=0.3).grid_charge
    assert not Rig(full_charge_from_grid=True).run(sigma=0.3, temperature_c=-3).grid_charge
    rig = Rig(grid_charge_below_soc=0.1)
    asked = [rig.run(soc=soc).grid_charge for soc in (0.12, 0.09, 0.14, 0.16, 0.12)]
    assert asked == [False, True, True, False, False]


def test_commands_lower_the_target_and_ask_for_a_full_charge_across_a_restart():
    rig = Rig(soc_target=0.9)
    with pytest.raises(UserError, match=r"from 0\.3 to 0\.9"):
        rig.bank.set_soc_target(0.95)
    rig.bank.set_soc_target(0.5)
    rig.restart(rig.bank.save())
    assert rig.run(soc=0.6).phase == "hold"
    rig.bank.set_full_charge(True)
    rig.restart(rig.bank.save())
    assert rig.run().charge_current_a == 50
    assert rig.charge_to_full().full_charge is None


@pytest.mark.parametrize("cycle", [None, {"phase": "x"}, {"absorbed_s": math.nan}, {"tail_s": -1}])
def test_a_damaged_cycle_is_refused(cycle):
    with pytest.raises(ValueError, match=r"."):
        Rig().restart({"version": 1, "cycle": cycle})


_ANY_NUMBER = st.none() | st.floats(-10, 500) | st.sampled_from([0.0, math.nan, math.inf])
_SWITCH = st.none() | st.booleans()
_PACK = st.fixed_dictionaries(
    {
        "cell_v": st.floats(2.4, 3.7),
        "high_v": st.none() | st.floats(3.3, 3.9),
        "low_v": st.none() | st.floats(2.0, 3.3),
        "sigma": st.floats(0, 0.5),
        "current_a": st.floats(-300, 300),
        "temperature_c": st.none() | st.floats(-40, 80),
        "soc": st.floats(0, 1),
        "has_cells": st.booleans(),
        "is_silent": st.booleans(),
        "bms": st.none()
        | st.builds(BmsView, st.none(), _SWITCH, _SWITCH, st.just(()), *[_ANY_NUMBER] * 3),
    }
)


@given(st.lists(st.tuples(_PACK, _PACK, st.sampled_from([1, 20, 500])), max_size=8))
def test_whatever_the_packs_say_the_limits_stay_within_the_users(steps):
    rig = Rig((100, 200))
    for *rig.packs, step_s in steps:
        if told := rig.run(step_s, step_s):
            assert 0 <= told.charge_current_a <= 50
            assert 0 <= told.discharge_current_a <= 80
            assert 16 * 2.25 < told.charge_voltage_v <= 55.2
            assert 0 <= told.soc <= 0.99 or rig.bank.cycle.phase == "float"
            assert rig.bank.telemetry().packs_online <= 2

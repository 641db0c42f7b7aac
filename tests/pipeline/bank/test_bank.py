from itertools import pairwise

import pytest

from bmsd.pipeline.bank.step import START_WAIT_S
from bmsd.sample import BmsView
from tests.charging.inverter.rig import Rig, charge, discharge


def unequal(**settings):
    rig = Rig((100, 300), **settings)
    rig.packs[0] |= {"soc": 0.9, "sigma": 0.05, "current_a": -2}
    rig.packs[1] |= {"soc": 0.5, "sigma": 0.01, "current_a": -6}
    return rig


def test_the_soc_is_weighted_by_capacity_and_the_errors_add():
    rig = unequal()
    rig.run()
    assert rig.estimate[:2] == pytest.approx((0.6, 0.02))
    assert rig.bank.latest.sample[1:4] == pytest.approx((-8, 52.8, 25))
    assert rig.bank.health().capacity_ah == 400


def test_a_pack_that_goes_and_comes_makes_no_jump_but_widens_the_band():
    rig = unequal()
    rig.run()
    rig.packs[0]["is_silent"] = True
    rig.run(5)
    assert rig.estimate.soc_sigma > 0.09
    assert rig.bank.latest.control.warnings == ("pack_offline",)
    rig.run(3600, 30)
    assert rig.estimate[:2] == pytest.approx((0.5, 0.01))
    rig.run(3600, 30, is_silent=False)
    assert rig.estimate.soc == pytest.approx(0.6)
    assert max(abs(a.soc - b.soc) for a, b in pairwise(rig.told)) < 0.0011


def test_the_bank_is_empty_when_the_packs_that_remain_are():
    rig = unequal()
    rig.run()
    rig.packs[0]["is_silent"] = True
    rig.run()
    assert rig.run(soc=0.0).soc == 0


def test_at_the_start_a_slow_pack_is_waited_for_and_a_dead_one_is_not():
    rig = unequal()
    rig.packs[0]["is_silent"] = True
    assert rig.run(START_WAIT_S - 1, 1) is None
    assert discharge(rig.run(3, 1)) == (60, "pack_offline")
    assert [(pack.online, pack.soc) for pack in rig.bank.packs()] == [(False, None), (True, 0.5)]


def test_no_pack_passes_its_rating_however_unevenly_they_share():
    rig = Rig((100, 100), ratings_a=(None, 50), max_discharge_a=100)
    assert rig.run(300, current_a=-50).discharge_current_a == 100
    rig.packs[0]["current_a"], rig.packs[1]["current_a"] = -75, -25
    told = rig.run(300)
    assert told.discharge_current_cause == "sharing"
    assert 0.75 * told.discharge_current_a == pytest.approx(50, abs=0.2)
    assert charge(told) == (50, "user")


def test_the_pack_with_the_least_room_sets_the_limit():
    rig = Rig((100, 300))
    rig.packs[0]["bms"] = BmsView(discharge_current_limit_a=10)
    rig.packs[1]["temperature_c"] = -2
    told = rig.run()
    assert (charge(told), discharge(told)) == ((0, "cold"), (40, "bms"))


def test_100_percent_is_not_sent_while_a_blocked_pack_is_left_behind():
    rig = Rig((100, 100))
    rig.packs[0] |= {"bms": BmsView(allows_charge=False)}
    rig.packs[1] |= {"cell_v": 3.45, "soc": 1.0}
    told = rig.run(200)
    assert (told.phase, told.soc) == ("float", 0.75)

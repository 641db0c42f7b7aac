"""Debounce, recovery and latching, on one made-up rule."""

import math

from bmsd.protection.monitor import Protection
from bmsd.protection.rules import Rule

RULE = Rule("hot", "c", "°C", warn=40, trip=45, debounce_s=3, recover=42, recover_s=5)


def faults_after(values, protection=None, dt_s=1.0):
    protection = protection or Protection([RULE], may_latch=True)
    for value in values:
        protection.check({"c": value}, dt_s)
    return protection.faults


def test_one_reading_trips_nothing_however_slow_the_samples():
    assert faults_after([99], dt_s=60) == ()
    assert faults_after([99] * 3, dt_s=60) == ("hot",)


def test_rare_wild_readings_never_add_up_to_a_fault():
    protection = Protection([RULE._replace(latches=True)], may_latch=True)
    assert faults_after([99, 20, 20, 20] * 50, protection) == ()


def test_recovery_needs_an_unbroken_time_inside_its_own_level():
    tripped = [50] * 3
    assert faults_after(tripped + [43] * 20) == ("hot",)
    assert faults_after(tripped + [41, 41, 41, 41, 43] * 4) == ("hot",)
    assert faults_after(tripped + [math.nan] * 20) == ("hot",)
    assert faults_after(tripped + [41] * 5) == ()


def test_clearing_does_not_shorten_the_recovery_of_a_fault_that_ends_by_itself():
    protection = Protection([RULE], may_latch=True)
    faults_after([50, 50, 50, 43], protection)
    protection.clear()
    assert protection.faults == ("hot",)


def test_only_faults_that_latch_under_the_present_rules_are_restored():
    protection = Protection([RULE, RULE._replace(name="burnt", latches=True)], may_latch=True)
    protection.restore(["gone", "hot", "burnt"])
    assert protection.faults == ("burnt",)

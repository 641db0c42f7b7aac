"""A 20 A charger on a large bank: no limit is passed, and the battery does get charged."""

from itertools import groupby
from random import Random

import numpy as np
import pytest

from tests.charging.bank_rig import CURRENT_A, SUPPLY_V, Installation, square
from tests.charging.disturbances import disturb, random_installation, wandering
from tests.charging.rig import Loop, Trace

SURGE_A = 30.0
MAX_CONVERTER_A = 40.0
LOOPS_OHM = [0.010, 0.030]


def longest_run(flags):
    return max((len(list(run)) for flag, run in groupby(flags) if flag), default=0)


def assert_no_limit_is_passed(trace):
    """A load's start or end passes a limit for the samples that bmsd needs to answer."""
    watched = trace.where(lambda row: row.is_watched)
    assert longest_run(watched.converter_a > 1.15 * MAX_CONVERTER_A) <= 6
    assert longest_run(watched.current_a > SURGE_A + 0.5) <= 2
    assert watched.current_a.max() < 1.4 * MAX_CONVERTER_A
    assert longest_run(watched.voltage_v > 14.44) <= 2
    assert trace.all_faults <= {"stale", "no_current"}


@pytest.mark.parametrize("seed", [*range(15), 181, 278, 369])
def test_random_loads_supplies_and_stalls_pass_no_limit_and_leave_a_charge(seed):
    random = Random(seed)
    installation = random_installation(random, soc=random.choice([0.1, 0.5, 0.9])).settled()
    disturbed = disturb(installation, random)
    calm = installation.run(70)

    assert_no_limit_is_passed(Trace(disturbed + calm))
    supplied = disturbed.where(lambda row: row.is_watched and row.supply_v == SUPPLY_V)
    assert np.minimum(supplied.converter_a, CURRENT_A).mean() > 0.3 * CURRENT_A
    assert "no_current" not in disturbed.all_faults or disturbed.supply_v.min() < SUPPLY_V
    assert calm.current_a[-100:].mean() == pytest.approx(CURRENT_A, rel=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_a_disturbed_charge_near_full_keeps_the_voltage_and_ends_full(seed):
    random = Random(seed)
    installation = random_installation(random, soc=0.993).settled()
    trace = Trace(installation.run(60) + disturb(installation, random, episodes=3))
    while trace[-1].phase != "done" and trace[-1].time_s < 900:
        trace += installation.run(20)

    assert_no_limit_is_passed(trace)
    assert trace[-1].phase == "done"
    assert installation.bank.soc > 0.997


@pytest.mark.parametrize(("loop_ohm", "most_a"), [(0.010, None), (0.030, None), (0.015, 25.0)])
def test_a_large_load_leaves_the_converter_at_its_bound_and_says_so(loop_ohm, most_a):
    installation = Installation(charger={"max_converter_a": most_a}, loop_ohm=loop_ohm).settled()
    loaded, after = installation.run(60, load=100), installation.run(15)

    most_a = most_a or MAX_CONVERTER_A
    assert loaded.converter_a[3:].max() < 1.1 * most_a
    assert loaded.converter_a.mean() > 0.8 * most_a
    assert (loaded[-1].warnings, loaded.all_faults) == (("converter_limit",), set())
    assert after.current_a.max() < SURGE_A
    assert after[-1].current_a == pytest.approx(CURRENT_A, rel=0.05)


def test_the_bound_holds_at_one_sample_a_second():
    trace = Installation(loop_ohm=0.01, period_s=1.0).settled().run(200, load=100)
    assert trace.converter_a[10:].max() < 1.15 * MAX_CONVERTER_A
    assert trace.converter_a.mean() > 0.8 * MAX_CONVERTER_A


def test_a_load_that_grows_from_the_start_is_bounded_too():
    trace = Installation(period_s=1.0).run(400, load=lambda time_s: min(time_s / 2, 80))
    assert 0.9 * MAX_CONVERTER_A < trace.converter_a.max() < 1.15 * MAX_CONVERTER_A


@pytest.mark.parametrize("seed", range(3))
def test_at_one_sample_a_second_a_charge_starts_beside_a_wandering_load(seed):
    load = wandering(Random(seed), 5, 45, step_s=2)
    trace = Installation(limit_a=22, period_s=1.0).run(700, load)
    assert not trace.all_faults
    assert trace.converter_a[500:].mean() > 12


def test_a_load_that_creeps_up_is_bounded_too():
    trace = Installation().settled().run(200, load=lambda time_s: time_s / 3)
    assert 0.9 * MAX_CONVERTER_A < trace.converter_a.max() < 1.1 * MAX_CONVERTER_A


@pytest.mark.parametrize("is_measured", [False, True])
@pytest.mark.parametrize("loop_ohm", LOOPS_OHM)
def test_a_sag_is_followed_only_as_far_as_its_end_can_bear(loop_ohm, is_measured):
    installation = Installation(is_measured, loop_ohm=loop_ohm).settled()
    trace = installation.run(100, supply=square(SUPPLY_V, 17.0, 30, 45))

    assert trace.current_a.max() < SURGE_A
    assert trace.current_a[400:450].mean() == pytest.approx(CURRENT_A, rel=0.05)


def test_a_supply_that_stays_low_is_accepted_and_its_return_is_counted_as_a_surge():
    installation = Installation(loop_ohm=0.02, period_s=0.5).settled()
    low = installation.run(800, supply=17.0)
    back = installation.run(60)

    assert low.current_a[:1100].max() < CURRENT_A / 2
    assert low[-1].current_a == pytest.approx(CURRENT_A, rel=0.05)
    assert (back.current_a > SURGE_A).sum() == 1
    assert installation.supervisor.counters() == {"surges": 1}
    assert "surge" in back[-1].warnings
    assert back[-1].current_a == pytest.approx(CURRENT_A, rel=0.05)


def test_no_surge_passes_the_worst_that_is_printed():
    keys = {"min_loop_ohm": 0.01, "supply_tolerance": 0.1}
    installation = Installation(charger=keys, loop_ohm=0.01)
    installation.run(14, supply=0.0)
    surge_a = installation.run(1, supply=1.1 * SUPPLY_V).current_a.max()

    printed_a = float(dict(installation.supervisor.describe())["worst surge"].split()[0])
    assert printed_a / 2 < surge_a < printed_a


@pytest.mark.parametrize("period_s", [12, 24])
@pytest.mark.parametrize("loop_ohm", LOOPS_OHM)
def test_a_supply_that_swings_from_the_start_latches_nothing(loop_ohm, period_s):
    trace = Installation(loop_ohm=loop_ohm).run(120, supply=square(18, 19, period_s / 2, period_s))

    assert not trace.all_faults
    assert (trace.current_a > SURGE_A).sum() <= 1
    assert trace.current_a[240:].mean() > 0.45 * CURRENT_A


@pytest.mark.parametrize("period_s", [0.1, 1.0])
def test_a_small_inductor_at_a_small_current_starts_without_a_surge(period_s):
    converter = {"inductance_h": 10e-6, "frequency_hz": 25_000}
    trace = Loop(charger={"current_a": 0.2}, period_s=period_s, converter=converter).run(
        300 * period_s
    )
    assert trace.current_a.max() < 0.23
    assert trace.current_a[-100:].mean() == pytest.approx(0.2, rel=0.03)


def test_a_converter_that_limits_itself_beside_a_larger_load_is_no_fault():
    trace = Installation(limit_a=22).settled().run(100, load=30)
    assert not trace.all_faults
    assert trace.converter_a.mean() > 20


@pytest.mark.parametrize("seed", range(3))
def test_a_charge_starts_beside_a_wandering_load(seed):
    trace = Installation(limit_a=22).run(90, load=wandering(Random(seed), 5, 45, step_s=2))
    assert not trace.all_faults
    assert trace.converter_a[300:].mean() > 12


@pytest.mark.parametrize("delay", [0, 1])
@pytest.mark.parametrize("loop_ohm", LOOPS_OHM)
def test_a_short_load_costs_little_charge(loop_ohm, delay):
    trace = Installation(delay=delay, loop_ohm=loop_ohm).settled().run(60, square(0, 15, 1, 12))
    assert trace.current_a.mean() > 0.85 * CURRENT_A


@pytest.mark.parametrize("has_timeout", [False, True])
@pytest.mark.parametrize("stall", ["lost", "buffered", "frozen"])
@pytest.mark.parametrize(("stall_s", "back_s"), [(1.3, 4), (15, 15)])
def test_a_stall_costs_seconds_and_raises_no_other_fault(stall_s, back_s, stall, has_timeout):
    installation = Installation(has_timeout=has_timeout).settled()
    installation.run(stall_s, stall=stall)
    trace = installation.run(back_s)

    assert trace.all_faults <= {"stale"}
    assert trace.current_a.max() < 1.1 * CURRENT_A
    assert trace[-1].current_a == pytest.approx(CURRENT_A, rel=0.05)


def test_one_wild_current_in_a_soft_start_does_not_hold_the_charge_down():
    loop = Loop(period_s=0.1)
    loop.run(1)
    loop.tamper = lambda sample: sample._replace(current_a=2.0)
    loop.run(0.1)
    loop.tamper = lambda sample: sample
    assert loop.run(20)[-1].current_a > 1.35


def test_lowering_the_target_interrupts_the_charge_only_where_it_is_reached():
    installation = Installation(soc=0.5).settled()
    installation.supervisor.set_soc_target(0.8)
    assert installation.run(3).current_a.min() > 0.95 * CURRENT_A
    installation.supervisor.set_soc_target(0.4)
    assert installation.supervisor.control.charger.duty == 0

"""Every row of the protection table, as docs/charging.md states it."""

import math
import re

import pytest

from bmsd.charging.supervisor import Supervisor
from bmsd.protection.settings import ProtectionSettings
from bmsd.sample import Sample
from tests.charging.rig import CURRENT_A, Loop, battery, estimate, supervisor
from tests.support import ROOT

PERIOD_S = 0.1
RULES = {rule.name: rule for rule in supervisor().rules}
_SECTION = (ROOT / "docs/charging.md").read_text().split("## Protection")[1].split("\n## ")[0]
DOCUMENTED = {
    name: [cell.strip() for cell in rest.split("|")]
    for name, rest in re.findall(r"^\| `(\w+)` \|(.*)\|$", _SECTION, re.MULTILINE)
}


def texts(rule):
    """The columns Trips and Recovers."""
    debounce = f" for {rule.debounce_s:g} s" if rule.debounce_s else ""
    wait = f"{rule.recover_s:g} s"
    if not rule.unit:
        trips = debounce.strip() or "at once"
        recovers = f"{wait} later" if rule.recover_s else "at once"
    elif rule.unit == "times":
        trips, recovers = f"{math.ceil(rule.trip)} in a row ({math.ceil(rule.warn)})", None
    else:
        bad, good = ("below", "above") if rule.falling else ("above", "below")
        trips = f"{bad} {rule.trip:.4g} {rule.unit} ({rule.warn:.4g}){debounce}"
        recovers = f"{good} {rule.recover:.4g} {rule.unit} for {wait}".removesuffix(" for 0 s")
    return [trips, "latches" if rule.latches else recovers]


def test_the_documented_table_is_the_one_in_force():
    documented = [(name, row[1:3]) for name, row in DOCUMENTED.items()]
    assert documented == [(name, texts(rule)) for name, rule in RULES.items()]


def reads(**fields):
    return lambda loop: setattr(loop, "tamper", lambda sample: sample._replace(**fields))


def freezes(*names):
    def inject(loop):
        last = loop.plant.step()
        reads(**{name: getattr(last, name) for name in names})(loop)

    return inject


def leaks(loop):
    loop.supervisor.set_enabled(False)
    loop.change(load=-0.5)


def fails_output(loop):
    loop.tamper = lambda sample: (loop.supervisor.output_failed(), sample)[1]


INJECTIONS = {
    "pack_overvoltage": reads(voltage_v=4.26),
    "cell_overvoltage": reads(cell_voltages_v=(4.26,)),
    "pack_undervoltage": reads(voltage_v=1.9),
    "cell_undervoltage": reads(cell_voltages_v=(1.9,)),
    "charge_overcurrent": reads(current_a=2.2),
    "discharge_overcurrent": reads(current_a=-30.0),
    "too_hot": reads(temperatures_c=(25.0, 61.0)),
    "stale": lambda loop: loop.change(period_s=6.0),
    "bad_samples": reads(current_a=math.nan),
    "estimator_failed": lambda loop: setattr(loop, "estimate", lambda: estimate(was_reset=True)),
    "too_hot_to_charge": reads(temperature_c=46.0),
    "too_cold_to_charge": reads(temperatures_c=(-1.0, 20.0)),
    "stuck_sensor": freezes("current_a", "voltage_v"),
    "stuck_voltage": freezes("voltage_v"),
    "no_current": lambda loop: loop.change(supply=0),
    "wrong_current_sign": lambda loop: loop.change(sensors={"current_gain": -1}),
    "dead_current_sensor": lambda loop: loop.change(sensors={"current_gain": 0}),
    "start_surges": lambda loop: loop.change(supply=36),
    "output_failed": fails_output,
    "current_at_zero_duty": leaks,
    "no_temperature": reads(temperature_c=None),
}
BUDGETS = {"precharge_failed": (2.7, 0.29), "too_much_charge": (3.7, 3.77)}


def charging():
    loop = Loop(period_s=PERIOD_S, sensors={"cells": True})
    assert loop.settle()[-1].duty > 0
    return loop


def test_every_row_has_its_fault_injected():
    assert INJECTIONS.keys() | BUDGETS.keys() == RULES.keys()


@pytest.mark.parametrize("name", INJECTIONS)
def test_an_injected_fault_zeroes_the_duty_in_the_stated_time_and_then_recovers_or_latches(name):
    loop = charging()
    healthy = loop.plant.settings
    INJECTIONS[name](loop)
    trace = loop.run(200, until=lambda row: name in row.faults)

    assert name in trace[-1].faults
    assert (trace[-1].phase, trace[-1].duty) == ("fault", 0)
    stated = re.search(r"within ([\d.]+) s", DOCUMENTED[name][0])
    samples_to_zero = list(trace.duty).index(0) + 1
    assert samples_to_zero <= (float(stated[1]) / PERIOD_S if stated else 1)
    assert trace.voltage_v.max() < 4.21 or name == "start_surges"

    loop.plant.settings, loop.tamper, loop.estimate = healthy, lambda sample: sample, estimate
    loop.supervisor.set_enabled(True)
    if RULES[name].latches:
        loop.restart()
        held = loop.run(20)
        assert held.duty.max() == 0
        assert name in held[-1].faults
        loop.supervisor.clear_faults()
    wait_s = 0 if RULES[name].latches else RULES[name].recover_s
    after = loop.run(wait_s + 5, until=lambda row: row.duty > 0)
    assert after[-1].duty > 0
    assert len(after) >= wait_s / PERIOD_S


@pytest.mark.parametrize("name", BUDGETS)
def test_a_cell_that_swallows_charge_trips_on_the_sample_that_passes_the_budget(name):
    voltage_v, budget_ah = BUDGETS[name]
    guard, current_a, charge_ah = supervisor(), 0.0, 0.0
    for second in range(0, 20_000, 2):
        jitter = 0.001 * (second % 4)
        control = guard.step(Sample(second, current_a, voltage_v + jitter, 25.0), estimate())
        charge_ah += current_a * 2 / 3600
        if control.faults:
            break
        current_a = control.charger.setpoint_a - jitter if control.charger.duty else 0.0
    assert (control.faults, control.charger.duty) == ((name,), 0)
    assert charge_ah == pytest.approx(budget_ah, abs=0.001)

    restarted = supervisor()
    restarted.restore(guard.save())
    assert restarted.control.faults == (name,)
    restarted.clear_faults()
    assert restarted.step(Sample(0, 0, voltage_v, 25.0), estimate()).faults == ()


@pytest.mark.parametrize("period_s", [0.1, 1.0])
@pytest.mark.parametrize(
    ("gain", "fault"), [(-1, "wrong_current_sign"), (0, "dead_current_sensor")]
)
def test_a_current_sensor_that_was_never_right_is_found_at_a_modest_current(gain, fault, period_s):
    trace = Loop(period_s=period_s, sensors={"current_gain": gain}).run(400 * period_s)
    assert trace[-1].faults == (fault,)
    assert trace.current_a.max() < 2 * CURRENT_A


@pytest.mark.parametrize("frozen_a", [1.44, 1.3, 0.9])
def test_a_reading_frozen_below_the_setpoint_does_not_run_the_current_away(frozen_a):
    loop = charging()
    reads(current_a=frozen_a, voltage_v=loop.plant.truth.voltage_v)(loop)
    trace = loop.run(40)
    assert trace.current_a.max() < CURRENT_A + 4 * (CURRENT_A - frozen_a) + 0.1
    assert trace[-1].faults == ("stuck_sensor",)


def test_one_wild_sample_cuts_the_duty_but_raises_no_fault():
    loop = charging()
    reads(voltage_v=9.0)(loop)
    assert loop.run(PERIOD_S)[-1].duty == 0
    loop.tamper = lambda sample: sample
    assert not loop.settle().all_faults


def test_a_fault_that_flickers_still_trips():
    guard = supervisor()
    for index in range(200):
        control = guard.step(Sample(index / 10, 0, 4.3 if index % 2 else 4.1, 25.0), estimate())
    assert "pack_overvoltage" in control.faults


def test_a_warning_comes_before_the_trip_and_does_not_stop_the_charge():
    loop = charging()
    reads(temperature_c=43.0)(loop)
    last = loop.run(5)[-1]
    assert (last.warnings, last.faults) == (("too_hot_to_charge",), ())
    assert last.duty > 0


def test_clearing_a_fault_whose_cause_remains_gives_no_duty():
    loop = charging()
    reads(temperature_c=70.0)(loop)
    loop.run(5)
    loop.supervisor.clear_faults()
    trace = loop.run(5)
    assert trace.duty.max() == 0
    assert "too_hot" in trace[-1].faults


def test_a_hot_cell_does_not_recover_because_its_sensor_has_gone():
    loop = Loop(charger={"without_temperature": True})
    reads(temperature_c=50.0)(loop)
    loop.run(10)
    reads(temperature_c=None)(loop)
    assert loop.run(60).duty.max() == 0


@pytest.mark.parametrize("cells_v", [(), (3.7,) * 3, (3.7, 3.7, math.nan, 3.7)])
def test_a_pack_is_not_charged_while_a_cell_that_was_measured_is_missing(cells_v):
    loop = Loop(battery("nmc", 4), sensors={"cells": True})
    loop.settle()
    reads(cell_voltages_v=cells_v)(loop)
    assert loop.run(10).duty.max() == 0


def test_a_clock_that_has_stopped_ends_the_charge():
    loop = charging()
    reads(time_s=loop.plant.truth.time_s)(loop)
    assert loop.run(6)[-1].duty == 0


def test_another_charger_is_no_fault_where_it_is_declared():
    loop = Loop(charger={"other_chargers": True}, load=[(0, -3.0)])
    trace = loop.run(200)
    assert not trace.all_faults
    assert trace.duty.max() == 0


def test_a_lost_history_halves_the_current_until_faults_are_cleared():
    loop = Loop()
    loop.supervisor.distrust_history()
    loop.restart()
    last = loop.settle()[-1]
    assert (last.setpoint_a, last.warnings) == (CURRENT_A / 2, ("history_lost",))
    loop.supervisor.clear_faults()
    assert loop.run(1)[-1].setpoint_a == CURRENT_A


def test_monitoring_for_a_while_keeps_a_chargers_latched_fault():
    loop = charging()
    reads(voltage_v=4.4)(loop)
    loop.run(5)
    monitor = Supervisor(battery(), None, ProtectionSettings())
    monitor.restore(loop.supervisor.save())
    again = supervisor()
    again.restore(monitor.save())
    assert (monitor.control.faults, again.control.faults) == ((), ("pack_overvoltage",))


@pytest.mark.parametrize("seed", range(3))
def test_a_noisy_voltage_is_not_taken_for_a_dead_current_sensor(seed):
    noisy = {"voltage_noise_v": 0.01, "current_noise_a": 0.003}
    trace = Loop(charger={"current_a": 0.3}, period_s=0.02, sensors=noisy, seed=seed).run(40)
    assert not trace.all_faults
    assert trace.current_a[-200:].mean() == pytest.approx(0.3, rel=0.05)


def test_a_dead_current_sensor_is_still_found_beside_a_noisy_voltage():
    trace = Loop(period_s=PERIOD_S, sensors={"voltage_noise_v": 0.01, "current_gain": 0}).run(60)
    assert trace[-1].faults == ("dead_current_sensor",)
    assert trace.current_a.max() < 3 * CURRENT_A


def test_lone_voltage_spikes_are_not_taken_for_a_dead_current_sensor():
    loop = Loop(period_s=PERIOD_S)
    for _ in range(3):
        loop.tamper = lambda sample: sample
        loop.run(1.5)
        reads(voltage_v=4.0)(loop)
        assert loop.run(PERIOD_S)[-1].duty > 0


def test_clearing_faults_tries_again_after_a_quiet_sensor_was_taken_for_stuck():
    loop = Loop(supply=[(0, 0.0)])
    freezes("current_a", "voltage_v")(loop)
    assert loop.run(900)[-1].faults == ("stuck_sensor",)
    loop.supervisor.clear_faults()
    assert loop.run(10)[-1].duty > 0

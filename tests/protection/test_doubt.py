"""On any doubt the duty is 0."""

import math

import pytest

from bmsd.charging.supervisor import Supervisor
from bmsd.protection.settings import ProtectionSettings
from bmsd.sample import Sample
from tests.charging.rig import battery, estimate, supervisor


def after(tenths, belief, **reading):
    guard = supervisor()
    for tenth in range(10):
        control = guard.step(Sample(tenth / 10, 0.0, 3.7, 25.0), estimate())
    assert control.charger.duty > 0
    for tenth in range(10, 10 + tenths):
        control = guard.step(Sample(tenth / 10, 0.0, 3.7, 25.0)._replace(**reading), belief)
    return control


@pytest.mark.parametrize(
    "reading",
    [
        {"after_gap": True},
        {"supply_v": math.nan},
        {"temperatures_c": (25.0, math.nan)},
        {"temperatures_c": (25.0,), "temperature_c": 50.0},
        {"cell_voltages_v": (math.nan,)},
    ],
)
def test_one_doubtful_sample_cuts_the_duty(reading):
    assert after(1, estimate(), **reading).charger.duty == 0


@pytest.mark.parametrize("belief", [estimate(math.nan), estimate(0.5, math.inf)])
def test_an_estimate_that_is_no_number_is_a_fault(belief):
    assert after(1, belief).faults == ("estimator_failed",)


def test_samples_that_the_estimator_keeps_refusing_end_the_charge():
    assert after(21, None).charger.duty == 0
    assert after(55, None).faults == ("bad_samples",)


def test_an_overheated_battery_may_take_and_give_nothing():
    guard = Supervisor(battery(), None, ProtectionSettings())
    assert guard.current_limits_a(Sample(0, 0.0, 3.7, 50.0)) == (0, pytest.approx(29))
    assert guard.current_limits_a(Sample(0, 0.0, 3.7, 61.0)) == (0, 0)

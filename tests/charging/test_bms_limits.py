"""The charger obeys the battery's own BMS."""

import math

import pytest

from bmsd.sample import BmsView
from tests.charging.bank_rig import CURRENT_A, Installation

ALLOWING = BmsView(allows_charge=True, charge_current_limit_a=100.0, charge_voltage_limit_v=15.0)


@pytest.mark.parametrize(
    "refusal",
    [
        {"allows_charge": False},
        {"charge_current_limit_a": 0.0},
        {"charge_current_limit_a": math.nan},
        {"charge_voltage_limit_v": 0.0},
        {"charge_voltage_limit_v": math.nan},
    ],
)
def test_a_refusal_cuts_the_duty_at_once_and_holds_until_it_is_withdrawn(refusal):
    installation = Installation().settled()
    refused = installation.run(1, bms=BmsView(**refusal))
    silent = installation.run(5) + installation.run(5, bms=BmsView(soc=0.5))
    for row in refused + silent:
        assert (row.duty, row.phase, row.warnings) == (0, "waiting", ("bms_forbids_charge",))

    last = installation.run(15, bms=ALLOWING)[-1]
    assert (last.warnings, last.faults) == ((), ())
    assert last.current_a == pytest.approx(CURRENT_A, rel=0.03)


@pytest.mark.parametrize("limit_a", [1.0, 8.0])
def test_a_lower_current_limit_is_met_within_seconds(limit_a):
    installation = Installation().settled()
    trace = installation.run(30, bms=BmsView(charge_current_limit_a=limit_a))
    assert trace.current_a[30:].max() < limit_a + 0.1 * CURRENT_A
    assert trace.current_a[100:].mean() == pytest.approx(limit_a, abs=0.2)
    assert installation.run(15, bms=ALLOWING)[-1].current_a == pytest.approx(CURRENT_A, rel=0.03)


def test_a_lower_voltage_limit_ends_the_charge_there_until_it_rises_to_no_more_than_ours():
    installation = Installation(soc=0.992, period_s=0.2)
    low = installation.run(250, bms=BmsView(charge_voltage_limit_v=13.9))
    assert low.voltage_v.max() < 13.92
    assert low[-1].phase == "done"

    raised = installation.run(250, bms=ALLOWING)
    assert 14.3 < raised.voltage_v.max() < 14.42

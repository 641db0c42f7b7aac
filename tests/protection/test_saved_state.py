"""What a restart must not forget."""

import json

import pytest

from bmsd.charging.settings import ChargerSettings
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample
from tests.charging.rig import battery, supervisor

PROGRESS = {
    "step": "precharge",
    "stage": 2,
    "time_s": 900.0,
    "charge_ah": 0.2,
    "peak_charge_ah": 0.21,
    "precharge_ah": 0.19,
    "soc_target": 0.9,
    "restart_below_soc": 0.7,
    "allowance": 0.02,
    "timed_out": True,
}


def eventful():
    """A saved state in which no value is the default."""
    guard = supervisor()
    guard.set_enabled(False)
    guard.set_soc_target(0.6)
    guard.set_current_limit(0.5)
    guard.distrust_history()
    saved = json.loads(json.dumps(guard.save()))
    saved["latched"], saved["charger"]["progress"] = ["too_hot"], dict(PROGRESS)
    return saved


def test_every_saved_value_comes_back():
    guard = supervisor()
    guard.restore(eventful())

    assert guard.save() == eventful()
    faults, warnings, status = guard.control[:3]
    assert (faults, warnings) == (("too_hot",), ("time_limit", "history_lost"))
    assert (status.enabled, status.soc_target, status.current_limit_a) == (False, 0.6, 0.5)


def test_saved_commands_never_pass_a_configuration_that_was_lowered_since():
    guard = supervisor(current_a=0.4, soc_target=0.5)
    guard.restore(eventful())
    assert (guard.control.charger.soc_target, guard.control.charger.current_limit_a) == (0.5, 0.2)


def test_another_battery_inherits_faults_and_commands_but_not_the_charge():
    guard, expected = supervisor(), eventful()
    guard.inherit(eventful())
    expected["charger"]["progress"] = supervisor().save()["charger"]["progress"]
    assert guard.save() == expected


def test_an_unfit_state_changes_nothing():
    guard, unfit = supervisor(), eventful()
    unfit["charger"]["progress"]["charge_ah"] = -1.0
    with pytest.raises(ValueError, match="charge_ah"):
        guard.restore(unfit)
    assert guard.save() == supervisor().save()


def test_a_pipeline_keeps_its_latched_fault():
    charger = ChargerSettings(supply_v=12.0, current_a=1.45)
    first, second = (Pipeline(battery(), Estimation.named("coulomb"), charger) for _ in range(2))
    for time_s in range(5):
        first.step(Sample(time_s, 0.0, 4.4, 25.0))
    second.restore(json.loads(json.dumps(first.save())))
    assert second.step(Sample(0, 0.0, 3.7, 25.0)).control.faults == ("pack_overvoltage",)

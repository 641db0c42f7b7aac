"""Defaults, contradictory settings, and monitoring without a charger."""

import pytest

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.charging.supervisor import Supervisor
from bmsd.errors import UserError
from bmsd.logs.reader import open_log
from bmsd.protection.settings import ProtectionSettings
from bmsd.sample import Sample
from tests.charging.rig import battery, estimate, supervisor


def test_defaults_follow_chemistry_cell_count_and_capacity():
    rows = dict(supervisor(battery("lfp", 4, 100.0), supply_v=24, current_a=20).describe())
    assert rows["charge"] == "cc-cv, 20 A up to 14.4 V"
    assert rows["precharge"] == "10 A below 2.5 V a cell"
    assert rows["end of charge"] == "5 A at the charge voltage"
    assert rows["pack_overvoltage"] == "warns above 14.5 V, trips above 14.6 V for 3 s"


@pytest.mark.parametrize(
    ("charger", "protection", "key"),
    [
        ({"voltage_v": 4.3}, {}, "voltage_v"),
        ({"voltage_v": 4.2}, {"max_cell_v": 4.1}, "voltage_v"),
        ({"voltage_v": 3.0}, {}, "voltage_v"),
        ({"supply_v": 4.3}, {}, "supply_v"),
        ({"current_a": 1450}, {}, "current_a"),
        ({}, {"max_charge_a": 1.5}, "current_a"),
        ({"max_converter_a": 1.5}, {}, "max_converter_a"),
        ({"tail_current_a": 1.0}, {}, "tail_current_a"),
        ({"precharge_current_a": 2.0}, {}, "precharge_current_a"),
        ({"current_floor_a": 1.0}, {}, "current_floor_a"),
        ({"soc_target": 0.3, "restart_drop": 0.4}, {}, "restart_drop"),
        ({}, {"max_cell_v": 4.35}, "max_cell_v"),
        ({}, {"min_cell_v": 2.0}, "min_cell_v"),
        ({}, {"min_cell_v": 4.0, "max_cell_v": 3.9}, "min_cell_v"),
        ({}, {"max_charge_temperature_c": 55, "max_temperature_c": 50}, "max_charge_temp"),
        ({}, {"min_charge_temperature_c": 20, "max_charge_temperature_c": 25}, "min_charge_temp"),
    ],
)
def test_contradictory_settings_are_refused_by_name(charger, protection, key):
    with pytest.raises(UserError, match=rf"^\[(charger|protection)\] {key}"):
        supervisor(protection=protection, **charger)


def monitor(cell="panasonic-18650pf"):
    return Supervisor(Battery(load_cell(cell)), None, ProtectionSettings())


def test_a_monitor_reports_a_fault_and_lets_it_end_by_itself():
    guard = monitor()
    faults = [
        guard.step(Sample(second, 0, 4.3 if second < 10 else 4.1), estimate()).faults
        for second in range(20)
    ]
    assert (faults[0], faults[9], faults[19]) == ((), ("pack_overvoltage",), ())


def test_a_monitor_refuses_charger_commands():
    with pytest.raises(UserError, match="no charger"):
        monitor().set_enabled(True)


@pytest.mark.parametrize(
    ("cell", "pattern"),
    [
        ("panasonic-18650pf", "panasonic-18650pf/25degC/test/*US06*"),
        ("panasonic-18650pf", "panasonic-18650pf/n20degC/test/*US06*"),
        ("panasonic-18650pf", "panasonic-18650pf/25degC/test/*Charge*"),
        ("a123-18650", "calce-a123/test/*FUDS-0-*"),
        ("a123-18650", "calce-a123/test/*FUDS-50-*"),
    ],
)
def test_a_monitor_raises_no_false_alarm_on_real_recordings(data_dir, cell, pattern):
    guard, belief = monitor(cell), estimate()
    samples = list(open_log(min(data_dir.glob(pattern))))
    controls = {guard.step(sample, belief) for sample in samples}

    limits, voltages_v = load_cell(cell), [sample.voltage_v for sample in samples]
    is_true = {
        "pack_undervoltage": min(voltages_v) < limits.min_v,
        "pack_overvoltage": max(voltages_v) > limits.max_v + 0.025,
    }
    assert not any(control.faults for control in controls)
    assert all(is_true.get(warning) for control in controls for warning in control.warnings)


def test_a_monitored_bank_has_limits_that_it_can_reach():
    rows = dict(Supervisor(battery("lfp", 16, 280.0), None, ProtectionSettings()).describe())
    assert rows["discharge_overcurrent"] == "warns below -756 A, trips below -840 A for 3 s"
    assert rows["charge_overcurrent"] == "warns above 756 A, trips above 840 A for 3 s"
    assert rows["pack_undervoltage"] == "warns below 40 V, trips below 38 V for 3 s"


def test_an_empty_cell_that_a_monitor_calls_a_fault_is_still_charged():
    watcher, charger = monitor(), supervisor()
    for second in range(8):
        for guard in (watcher, charger):
            guard.step(Sample(second, 0.0, 2.3, 25.0), estimate())
    assert watcher.control.faults == ("pack_undervoltage",)
    assert charger.control.charger.duty > 0


def test_a_fast_charger_beside_others_is_not_refused_by_a_default():
    pack = battery("lfp", 4, 100.0)
    rows = dict(supervisor(pack, supply_v=24, current_a=300, other_chargers=True).describe())
    assert "trips above 450 A" in rows["charge_overcurrent"]

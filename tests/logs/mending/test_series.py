"""Simulated exports of Home Assistant and Grafana, in which each quantity has its own stamps."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from bmsd.errors import UserError
from tests.logs.conftest import net_ah

START = datetime(2025, 6, 1, 8)


def history(**entities):
    """Each entity is a list of minutes and states."""
    rows = [
        f"sensor.van_{name},{state},{START + timedelta(minutes=minute):%Y-%m-%dT%X}.000Z\n"
        for name, changes in entities.items()
        for minute, state in changes
    ]
    return "entity_id,state,last_changed\n" + "".join(rows)


def test_a_coarse_sensor_that_holds_for_hours_is_counted(read):
    log = read(
        history(
            current=[(0, -4), (400, -6), (700, 0)],
            voltage=[(0, 13.2), (150, 13.1), (550, 13.0), (700, 13.1)],
        )
    )
    assert net_ah(log) == pytest.approx(-(4 * 400 + 6 * 300) / 60)
    assert not log.after_gap.any()


def test_a_steady_load_counts_though_both_readings_change_at_its_ends(read):
    current, voltage = [(0, 0), (5, -5), (485, 0)], [(0, 13.3), (5, 13.2), (485, 13.3)]
    assert net_ah(read(history(current=current, voltage=voltage))) == pytest.approx(-40)


def test_a_power_may_be_split_by_direction_but_one_half_is_not_enough(read):
    voltage, out = [(0, 13)], [(0, 260), (30, 0), (60, 0)]
    text = history(voltage=voltage, battery_discharge_power=out)
    with pytest.raises(UserError, match="no current entity"):
        read(text)
    text = history(voltage=voltage, battery_discharge_power=out, charge_power=[(0, 0), (30, 130)])
    assert net_ah(read(text)) == pytest.approx(-5)


def test_a_power_that_is_named_as_the_current_is_not_read_in_amperes(read):
    text = history(voltage=[(0, 13)], cellar_power=[(0, -260), (30, 0)])
    assert net_ah(read(text, current_column="sensor.van_cellar_power")) == pytest.approx(-10)


def test_hours_of_silence_from_a_lively_sensor_are_a_gap(read):
    minutes = [*range(31), *range(300, 331)]
    log = read(
        history(
            current=[(minute, -10 - minute % 2) for minute in minutes],
            voltage=[(minute, 13.1 - minute % 2 / 100) for minute in minutes],
        )
    )
    assert log.after_gap.sum() == 1
    assert net_ah(log) == pytest.approx(-10.5)


@pytest.mark.parametrize("name", ["power_tube_temperature", "mos_temp", "multiplus_temperature"])
def test_the_switches_temperature_is_not_the_cells(read, name):
    readings = {"current": [(0, -5), (2, -4)], "voltage": [(0, 13.1)], name: [(0, 44)]}
    assert read(history(**readings)).temperature_c is None
    assert set(read(history(**readings, temperature_sensor_1=[(0, 3)])).temperature_c) == {3}


def test_the_bms_s_soc_follows_its_own_changes(read):
    soc = [(0, 80), (2, 79), (3, "unavailable")]
    log = read(history(current=[(0, -5), (4, 0)], voltage=[(0, 13.1)], state_of_charge=soc))
    assert log.bms_soc == pytest.approx([0.8, 0.8, 0.79, np.nan, np.nan], nan_ok=True)


UNIX_MS = (1_750_000_000_000 + 20_000 * np.arange(91)).tolist()
CURRENT_A = [-12.0 - 6 * (row // 5 % 2) for row in range(91)]
READINGS = [(ms, amps, 13.3 + amps / 100) for ms, amps in zip(UNIX_MS, CURRENT_A, strict=True)]
EXPORTS = {
    "joined by time": ("Time,Current,Voltage", "{ms},{amps},\n{later},,{volts}"),
    "joined, with nulls": ("Time,Current,Voltage", "{ms},{amps},null\n{later},undefined,{volts}"),
    "series as rows": ("Series;Time;Value", "current;{ms};{amps}\nvoltage;{later};{volts}"),
    "units in the cells": (
        '"Time","metric","Value"',
        "{ms},shed.current,{milliamps} mA\n{later},shed.voltage,{volts} V",
    ),
    "a column of units": (
        "timestamp,sensor,value,unit",
        "{ms},current,{milliamps},mA\n{later},voltage,{volts},V",
    ),
}


@pytest.mark.parametrize("export", EXPORTS)
def test_polled_series_give_a_sample_for_each_current(read, export):
    header, form = EXPORTS[export]
    rows = [
        form.format(ms=ms, later=ms + 3000, amps=amps, milliamps=1000 * amps, volts=volts)
        for ms, amps, volts in READINGS
    ]
    log = read("\n".join([header, *rows, ""]))
    assert log.time_s == pytest.approx(20 * np.arange(91))
    assert log.current_a.tolist() == CURRENT_A
    assert log.voltage_v == pytest.approx(13.3 + log.current_a / 100)


def test_a_voltage_on_every_third_row_loses_no_current(read):
    rows = [f"{10 * row},-6,{'' if row % 3 else 13.1}\n" for row in range(61)]
    assert net_ah(read("time_s,current_a,voltage_v\n" + "".join(rows))) == pytest.approx(-1)

"""Simulated logs whose units are not stated, against a 16-cell bank of 200 Ah."""

import numpy as np
import pytest

from bmsd.daemon.config import BatterySettings
from bmsd.errors import UserError
from bmsd.logs.reader import LogOptions, open_logs
from tests.support import run_bmsd

BANK = BatterySettings(cell="lfp", capacity_ah=200, series=16).create()
TIME_S = 60 * np.arange(181)
CURRENT_A = np.where(TIME_S % 1200 < 600, -40.37, -20.11)
VOLTAGE_V = 52.8 + 0.01 * CURRENT_A - TIME_S / 2e4
POWER_W = CURRENT_A * VOLTAGE_V
CHARGE_AH = np.cumsum(CURRENT_A * (TIME_S > 0)) / 60


def write(tmp_path, **columns):
    columns = {"time": TIME_S, "voltage": VOLTAGE_V} | columns
    table = np.column_stack(list(columns.values()))
    np.savetxt(tmp_path / "log.csv", table, "%.9g", ",", header=",".join(columns), comments="")
    return tmp_path / "log.csv"


def net_ah(path, **options):
    samples = list(open_logs([path], LogOptions(**options), BANK))
    time_s, current_a = np.array([sample[:2] for sample in samples]).T
    return current_a[1:] @ np.diff(time_s) / 3600


@pytest.mark.parametrize(
    ("columns", "quantity", "unit"),
    [
        ({"power": POWER_W / 1000}, "power", "kW"),
        ({"power": POWER_W * 1000}, "power", "mW"),
        ({"time": TIME_S / 60, "current": CURRENT_A, "soc": 90 + CHARGE_AH / 2}, "time", "min"),
        ({"time": TIME_S / 60, "current": CURRENT_A, "voltage": 56 - TIME_S / 900}, "time", "min"),
    ],
)
def test_a_unit_that_the_battery_contradicts_names_its_flag(tmp_path, columns, quantity, unit):
    path = write(tmp_path, **columns)
    with pytest.raises(UserError, match=f"does not state.*--{quantity}-unit"):
        net_ah(path)
    assert net_ah(path, **{f"{quantity}_unit": unit}) == pytest.approx(CHARGE_AH[-1])


def test_milliamperes_too_few_to_look_odd_still_overfill_the_battery(tmp_path):
    path = write(tmp_path, current=CURRENT_A * 10)
    with pytest.raises(UserError, match=r"flow one way.*--current-unit"):
        net_ah(path)
    assert net_ah(path, current_unit="mA") == pytest.approx(CHARGE_AH[-1] / 100)


def test_centivolts_are_no_volts(tmp_path):
    with pytest.raises(UserError, match=r"impossible for 16 cell.*--voltage-unit.*--series"):
        net_ah(write(tmp_path, current=CURRENT_A, voltage=VOLTAGE_V * 10))


@pytest.mark.parametrize(
    ("columns", "share"),
    [
        ({"power": POWER_W}, 1),
        ({"current": CURRENT_A, "soc": 90 + CHARGE_AH / 2}, 1),
        ({"power_w": POWER_W / 1000}, 0.001),
        ({"current": CURRENT_A / 1000, "soc": np.where(TIME_S < 5000, 60, 100)}, 0.001),
    ],
    ids=["watts", "amperes", "a stated unit", "a resting bank whose BMS resets its count"],
)
def test_what_suits_the_battery_or_is_stated_passes(tmp_path, columns, share):
    assert net_ah(write(tmp_path, **columns)) == pytest.approx(share * CHARGE_AH[-1])


def test_the_command_stops_and_leaves_no_output(tmp_path):
    log, out = write(tmp_path, power=POWER_W / 1000), tmp_path / "out.csv"
    battery = ["--cell", "lfp", "--capacity-ah", "200", "--series", "16"]
    result = run_bmsd("replay", log, *battery, "--out", out)
    assert (result.returncode, result.stdout) == (2, "")
    assert "--power-unit" in result.stderr
    assert not out.exists()

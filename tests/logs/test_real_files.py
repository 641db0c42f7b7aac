"""The expected figures are the data sets' own: their counters, notes and nominal values."""

import numpy as np
import pytest

from bmsd.errors import UserError
from bmsd.logs.reader import open_logs, read_log


def charges_ah(log):
    return log.current_a[1:] * np.diff(log.time_s) * ~log.after_gap[1:] / 3600


def only(data_dir, pattern):
    (path,) = data_dir.glob(pattern)
    return path


@pytest.mark.parametrize(
    ("pattern", "hours", "discharged_ah", "temperature_c"),
    [
        ("panasonic*/25degC/test/*US06*", 1.34, None, 29),
        ("panasonic*/25degC/capacity/*3349_Dis1C_1.mat", 1.05, 2.80, 29),
        ("panasonic*/25degC/test/*UDDS*", 6.24, None, None),
        ("calce-a123/fit/007-OCV.csv", 42.5, 1.064, None),
        ("calce-a123/fit/*US06-25-*", 1.94, None, 27),
        ("a123-26650/test/*UDDS_P35.mat", 2.34, None, 37),
        ("calce-inr*/test/*0C_DST*", 4.77, None, None),
        ("calce-cs2-35/*8_18_10.xlsx", 3.60, 1.138, None),
        ("formats/logs/551_Cap_1C.csv", 1.09, 2.726, 25),
        ("formats/logs/SINTEF*", 34.9, None, 27),
        ("formats/logs/neware_uio.csv", 144.0, None, None),
        ("formats/logs/static_test*", 1.914, 1.46, None),
    ],
)
def test_duration_charge_and_temperature(data_dir, pattern, hours, discharged_ah, temperature_c):
    log = read_log(only(data_dir, pattern))
    steps_ah = charges_ah(log)
    assert np.ptp(log.time_s) / 3600 == pytest.approx(hours, rel=0.005)
    assert not log.after_gap.any()
    assert np.diff(log.current_a) @ np.diff(log.voltage_v) > 0
    if discharged_ah:
        assert -steps_ah[steps_ah < 0].sum() == pytest.approx(discharged_ah, rel=0.005)
    if log.counter_ah is not None:
        assert abs(steps_ah.sum() - log.counter_ah[-1]) < 0.01 * np.abs(steps_ah).sum()
    assert (None if log.temperature_c is None else round(log.temperature_c.mean())) == temperature_c


@pytest.mark.parametrize(
    ("pattern", "rows", "duration_s", "current_a", "voltage_v", "temperature_c"),
    [
        ("*arbin*", 13, 271.2135, 2.650138, 3.599601, 24.68785),
        ("*maccor*", 15, 13.06, 28.798, 3.716, 22.2591),
        ("*biologic*", 8, 12.464, 0.4499184, 4.154593, 19.458557),
    ],
)
def test_short_exports_end_as_their_last_line_says(
    data_dir, pattern, rows, duration_s, current_a, voltage_v, temperature_c
):
    log = read_log(only(data_dir, f"formats/logs/{pattern}"))
    last = (np.ptp(log.time_s), log.current_a[-1], log.voltage_v[-1], log.temperature_c[-1])
    assert len(log.time_s) == rows
    assert last == pytest.approx((duration_s, current_a, voltage_v, temperature_c))


def test_a_reversed_sign_is_found_and_the_scripts_are_joined(data_dir):
    log = read_log(only(data_dir, "a123-26650/fit/*DYN_50_P25.mat"))
    first_script = np.flatnonzero(log.after_gap)[0]
    assert log.after_gap.sum() == 2
    assert charges_ah(log)[:first_script].sum() < -1.5
    assert any("was reversed" in note for note in log.notes)


def test_only_the_counter_shows_the_charge_that_a_pulse_test_leaves_out(data_dir):
    log = read_log(only(data_dir, "panasonic*/25degC/fit/*HPPC*"))
    assert log.after_gap.sum() == 13
    assert charges_ah(log).sum() > -1.4
    assert log.counter_ah[-1] == pytest.approx(-2.773, abs=0.001)


def test_consecutive_exports_are_joined_without_a_gap(data_dir):
    samples = list(open_logs(sorted(data_dir.glob("formats/logs/551_*"))))
    assert not any(sample.after_gap for sample in samples)
    assert samples[397].time_s - samples[396].time_s == pytest.approx(60, abs=1)


def test_an_impedance_sweep_is_not_taken_for_a_log(data_dir):
    with pytest.raises(UserError, match="impedance sweep"):
        read_log(only(data_dir, "panasonic*/25degC/eis/*00001.csv"))


@pytest.mark.parametrize(
    ("name", "days", "charged_ah", "voltage_v", "lowest_bms_soc"),
    [
        ("bus.xlsx", 24.87, 2363, 540, 0.46),
        ("home-bank-day.parquet", 1, 294.4, 26.5, 0.5),
        ("never-full.mat", 1.056, 3.976, 3.3, None),
    ],
)
def test_field_files_as_published(data_dir, name, days, charged_ah, voltage_v, lowest_bms_soc):
    log = read_log(data_dir / "field/raw" / name)
    assert np.ptp(log.time_s) / 86400 == pytest.approx(days, rel=0.001)
    assert charges_ah(log).clip(0).sum() == pytest.approx(charged_ah, rel=0.001)
    assert np.median(log.voltage_v) == pytest.approx(voltage_v, rel=0.02)
    assert (None if log.bms_soc is None else np.nanmin(log.bms_soc)) == lowest_bms_soc

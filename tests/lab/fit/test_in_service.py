"""Logs of batteries in service: gaps, a poor current sensor, and chargers that stop early."""

import re
from dataclasses import replace

import numpy as np
import pytest

from bmsd.cell.model import EscModel
from bmsd.lab.fit.fitting import fit_cell
from bmsd.lab.fit.regression.residual import rms_error_v
from bmsd.lab.fit.request import Request
from bmsd.lab.fit.tracks.prepare import prepare
from bmsd.logs.reader import read_log
from tests.lab.simulated_logs import KNOWN, Bench, without

REQUEST = Request(capacity_ah=KNOWN.capacity_ah)
HOUR_S = 3600


def simulate(bench):
    """The log, and the true SOC by its voltage, which the noise makes unique."""
    log = bench.log()
    return log, dict(zip(log.voltage_v.round(11), bench.socs, strict=True))


def soc_errors(tracks, truth):
    return np.abs(
        [
            soc - truth[voltage_v]
            for track in tracks
            for voltage_v, soc in zip(track.voltage_v.round(11), track.soc, strict=True)
            if voltage_v in truth
        ]
    )


def by_direction(log, gain):
    return replace(log, current_a=log.current_a + gain * np.abs(log.current_a))


@pytest.fixture(scope="module")
def house():
    """Nights of different lengths and depths, each followed by a full charge, and one more."""
    bench = Bench(dt_s=60)
    for c_rate, lowest in (-0.05, 0.3), (-0.03, 0.6), (-0.08, 0.15), (-0.04, 0.4):
        bench.steady(c_rate, lowest).charge(0.2)
    return simulate(bench.steady(-0.05, 0.2).steady(0.2, 0.8))


@pytest.fixture(scope="module")
def vehicle():
    """Three trips to each charge. The logger is off while it is parked."""
    bench = Bench(dt_s=30)
    for _ in range(4):
        for lowest in 0.8, 0.5, 0.2:
            bench.drive(lowest, -0.3).rest(2 * HOUR_S)
        bench.charge()
    log, truth = simulate(bench)
    resting = np.array(bench.rows)[:, 1] == 0
    return without(log, resting & np.roll(resting, 2) & np.roll(resting, -2)), truth


@pytest.mark.parametrize("gain", [-0.045, 0.045])
def test_a_gain_by_direction_is_named_and_removed_also_past_the_last_full_charge(house, gain):
    log, truth = house
    tracks, _, notes = prepare([by_direction(log, gain)], REQUEST)
    assert soc_errors(tracks, truth).max() < 0.015
    percent, side = re.search(r"counts (.*)% (more|less) in", notes[0]).groups()
    assert (float(percent), side) == (pytest.approx(9, abs=2), "more" if gain > 0 else "less")


def test_an_offset_is_not_taken_for_a_gain(house):
    log, truth = house
    tracks, _, _ = prepare([replace(log, current_a=log.current_a + 0.02)], REQUEST)
    assert soc_errors(tracks, truth).max() < 0.02


def test_a_sound_sensor_is_left_alone(house):
    assert prepare([house[0]], REQUEST)[2] == []


def test_without_a_second_full_charge_the_voltage_shows_the_gain():
    bench = Bench(dt_s=60)
    for lowest, highest in (0.3, 0.8), (0.2, 0.7), (0.5, 0.9), (0.15, 0.6):
        bench.drive(lowest, -0.1).rest(highest**4 * 20 * HOUR_S).steady(0.2, highest)
    log, truth = simulate(bench)
    fitted = fit_cell([by_direction(log, -0.04)], REQUEST)
    assert soc_errors(fitted.tracks, truth).max() < 0.02


def test_short_outages_are_counted_across(house):
    log, truth = house
    holed = without(by_direction(log, 0.045), log.time_s % (2 * HOUR_S) >= 2 * HOUR_S - 300)
    (track,), _, _ = prepare([holed], REQUEST)
    assert len(track.soc) == len(holed.time_s)
    assert soc_errors([track], truth).max() < 0.02


@pytest.mark.parametrize(("every_h", "lasting_h"), [(5, 1), (7, 2), (9, 3), (11, 2), (23, 8)])
def test_long_outages_under_load_leave_no_wrong_soc(house, every_h, lasting_h):
    log, truth = house
    holed = without(log, log.time_s / HOUR_S % every_h >= every_h - lasting_h)
    assert soc_errors(prepare([holed], REQUEST)[0], truth).max() < 0.05


def test_parking_is_bridged_where_the_count_closes_despite_a_gain(vehicle):
    log, truth = vehicle
    (track,), _, _ = prepare([by_direction(log, 0.045)], REQUEST)
    assert len(track.soc) == len(log.time_s)
    assert soc_errors([track], truth).max() < 0.025


def test_a_trip_that_the_logger_missed_is_not_taken_for_parking(vehicle):
    log, truth = vehicle
    first, second = np.flatnonzero(log.after_gap)[:2]
    rows = np.arange(len(log.time_s))
    holed = without(log, (rows >= first) & (rows < second))
    holed = replace(holed, after_gap=np.diff(holed.time_s, prepend=0) > 100)
    assert soc_errors(prepare([holed], REQUEST)[0], truth).max() < 0.02


@pytest.mark.parametrize(
    ("name", "keys", "lowest_soc"),
    [
        ("home-bank", {"capacity_ah": 280, "series": 8, "parallel": 2}, 0.14),
        ("bus", {"capacity_ah": 505, "series": 162}, 0.62),
    ],
)
def test_a_real_battery_gives_the_curve_of_lfp(data_dir, name, keys, lowest_soc):
    log = read_log(data_dir / "field" / "fit" / f"{name}.csv.gz")
    fitted = fit_cell([log], Request(**keys))
    assert sum(len(track.soc) for track in fitted.tracks) > 0.8 * len(log.time_s)
    assert fitted.cell.coverage.soc == pytest.approx((lowest_soc, 1), abs=0.03)
    plateaus_v = EscModel(fitted.cell).ocv_v(np.array([0.45, 0.8]), 25)
    assert plateaus_v == pytest.approx([3.295, 3.335], abs=0.008)
    assert max(map(rms_error_v, fitted.held_out)) < 0.02

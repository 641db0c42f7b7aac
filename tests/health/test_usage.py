from datetime import date, timedelta

import numpy as np
import pytest

from bmsd.bench.field.batteries import HOME_BANK, load_real
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.estimate import Estimate
from bmsd.health.full_charge import FullChargeDetector
from bmsd.health.usage import KEPT_DAYS, SavedUsage, UsageMeter
from bmsd.sample import Sample

BANK = Battery(load_cell("lfp", 100.0), series=4)
MONDAY = date(2026, 6, 1)


def estimate(soc=0.5, sigma=0.2):
    return Estimate(soc, sigma, False, 13.0, soc, sigma)


def full_charges(*stretches, battery=BANK, believed=None, **readings):
    """A stretch is minutes, amperes and volts a cell."""
    detector = FullChargeDetector(battery)
    return sum(
        detector.step(
            Sample(0.0, current_a, cell_v * battery.series, **readings), believed or estimate(), 60
        )
        for minutes, current_a, cell_v in stretches
        for _ in range(minutes)
    )


def test_a_taper_at_the_absorption_voltage_is_a_full_charge_whatever_the_estimate_says():
    assert full_charges((60, 30.0, 3.38), (30, 3.0, 3.45), believed=estimate(0.6, 0.01)) == 1


def test_a_voltage_that_a_strong_charge_the_cold_or_a_glitch_makes_is_not():
    assert full_charges((60, 50.0, 3.46)) == 0
    assert full_charges((60, 10.0, 3.48), temperature_c=0.0) == 0
    assert full_charges((60, 10.0, 3.48), temperature_c=25.0) == 1
    assert full_charges((5, 0.0, 3.3), (1, 0.0, 3.6), (5, 0.0, 3.3)) == 0


def test_a_charge_that_stops_at_the_voltage_limit_counts_if_the_estimate_agrees():
    assert full_charges((3, 50.0, 3.5), believed=estimate(0.995, 0.005)) == 1
    assert full_charges((3, 50.0, 3.36), believed=estimate(0.995, 0.005)) == 0
    touch = (5, 15.0, 3.42), (1, 15.0, 3.5), (5, 0.0, 3.38)
    assert full_charges(*touch, believed=estimate(0.97, 0.015)) == 1
    assert full_charges(*touch, believed=estimate(0.8, 0.015)) == 0


def test_the_first_cell_to_fill_ends_the_charge():
    assert full_charges((5, 2.0, 3.4), cell_voltages_v=(3.36, 3.36, 3.36, 3.52)) == 1


def test_a_cloud_at_full_makes_no_second_full_charge_but_a_night_does():
    full = (10, 1.0, 3.45)
    assert full_charges(full, (20, -5.0, 3.33), full) == 1
    assert full_charges(full, (600, -5.0, 3.3), (100, 30.0, 3.38), full) == 2


def test_a_cell_of_4_2_volts_is_full_only_at_the_end_of_its_taper():
    cell = Battery(load_cell("panasonic-18650pf"))
    assert full_charges((30, 1.45, 4.2), battery=cell) == 0
    assert full_charges((30, 0.1, 4.2), battery=cell) == 1


def test_it_finds_the_full_charges_of_the_real_home_bank(data_dir):
    log, _ = load_real(HOME_BANK, data_dir, fit_only=True)
    detector = FullChargeDetector(Battery(load_cell("lfp", log.nameplate_ah), log.series))
    rows = zip(log.time_s, log.current_a, log.voltage_v, log.temperature_c, strict=True)
    steps_s = np.diff(log.time_s, prepend=log.time_s[0])
    found = np.array(
        [
            detector.step(Sample(*row, tuple(cells_v)), estimate(), dt_s)
            for row, cells_v, dt_s in zip(rows, log.cell_voltages_v, steps_s, strict=True)
        ]
    )
    # One for each that the reference marks, which is at the end of the absorption.
    hours_early = (log.time_s[log.full] - log.time_s[found]) / 3600
    assert 0 <= hours_early.min() <= hours_early.max() < 3


def test_days_hold_the_energy_that_flowed_and_cycles_count_what_was_taken_out():
    meter = UsageMeter(BANK)
    meter.add(Sample(0.0, 20.0, 13.5), estimate(), 7200, 0.0, MONDAY)
    meter.add(Sample(0.0, -10.0, 13.0), estimate(), 3600, 0.0, MONDAY)
    meter.add(Sample(0.0, -40.0, 12.5), estimate(), 3600, 0.0, MONDAY + timedelta(1))
    totals = [(day.energy_in_wh, day.energy_out_wh, day.watched_s) for day in meter.days.values()]
    assert totals == [(540, 130, 10800), (0, 500, 3600)]
    assert meter.usage().cycles == pytest.approx(0.5)


def test_a_guess_is_no_deepest_discharge():
    meter = UsageMeter(BANK)
    for time, (soc, sigma) in enumerate([(0.1, 0.2), (0.4, 0.02), (0.3, 0.02), (0.9, 0.01)]):
        meter.add(Sample(0.0, 0.0, 13.0), estimate(soc, sigma), 1, time, MONDAY)
    assert (meter.usage().lowest_soc, meter.usage().lowest_soc_time) == (0.3, 2)


def test_a_restart_at_full_is_no_new_full_charge_and_staying_full_renews_its_time():
    meter = UsageMeter(BANK)
    for minute in range(200):
        if minute == 30:
            assert meter.usage().last_full_time == 60
            meter = UsageMeter(BANK, SavedUsage.model_validate_json(meter.save().model_dump_json()))
        meter.add(Sample(0.0, 0.5, 13.8), estimate(), 60, 60.0 * minute, MONDAY)
    assert (meter.usage().full_charges, meter.usage().last_full_time) == (1, 60 + 3 * 3600)


def test_the_oldest_days_go_but_a_clock_that_is_years_ahead_costs_only_one():
    meter = UsageMeter(BANK)
    for number in [*range(KEPT_DAYS + 10), 20_000]:
        meter.add(Sample(0.0, 1.0, 13.0), estimate(), 1, 0.0, MONDAY + timedelta(number))
    assert (len(meter.days), min(meter.days)) == (KEPT_DAYS, MONDAY + timedelta(11))

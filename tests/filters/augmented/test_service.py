"""What an owner of a large LFP bank may rely on, with only the preset and the nameplate."""

import json

import numpy as np
import pytest

from bmsd import Estimator
from bmsd.bench.field import population, scenarios
from bmsd.bench.field.batteries import simulated
from bmsd.cell.battery import Battery
from bmsd.cell.file import cell_text, load_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample import BmsView, Sample
from bmsd_drivers.simulator.plant import Plant, PlantSettings
from tests.filters.augmented.rig import DAY_S, HOUR_S, PRISMATIC, Rig, built_in


def bank(soc, believed_soc=None, plant=PRISMATIC, **options):
    rig = Rig(built_in("lfp", 280.0), soc, plant, noise_c=2e-4, **options)
    if believed_soc is not None:
        rig.filter.set_soc(np.full(len(rig.truth), believed_soc), 0.005)
    return rig


def run_until(rig, c_rate, limit_v, dt_s=60.0):
    """Until any cell passes the limit."""
    drive = Drive(0.0, c_rate * 280, 25.0)
    while (np.sign(c_rate) * (rig.plant.measure(rig.truth, drive) - limit_v)).max() < 0:
        rig.run(dt_s, c_rate, dt_s)


@pytest.mark.parametrize("believed_soc", [0.3, 0.6, 0.8])
@pytest.mark.parametrize(("stop_v", "c_rate"), [(3.45, 0.05), (3.45, 0.1), (3.65, 0.3)])
def test_a_full_battery_reads_full_without_a_taper_whatever_was_believed(
    believed_soc, stop_v, c_rate
):
    rig = bank(0.85, believed_soc)
    run_until(rig, c_rate, stop_v)
    assert rig.filter.pack()[0] > 0.96
    error, sigma = rig.run(3 * HOUR_S, -0.1, dt_s=60.0)
    assert np.all(np.abs(error) < 2 * sigma + 0.01)


@pytest.mark.parametrize(
    ("seed", "start_soc"),
    [(1072, 0.6), (1066, 0.2), (1033, 0.6)],
    ids=["cut off at 0.37 C", "cut off at 0.19 C", "tapered"],
)
def test_the_first_charge_to_3_45_volts_reads_full_by_its_end(seed, start_soc):
    designs = population.started_at(start_soc, [seed])
    log = simulated(*population.simulate(designs)[0])
    run = scenarios.follow(scenarios.new_estimator(log, "augmented"), log)
    assert designs[0].duty.stop_v == 3.45
    assert run.soc[log.full][0] > 0.96


@pytest.mark.parametrize("c_rate", [0.3, 0.4, 0.5])
def test_a_high_voltage_that_an_unknown_high_resistance_explains_is_not_full(c_rate):
    branches = tuple(
        each.model_copy(update={"ohm": (tuple(4 * ohm for ohm in each.ohm[0]),)})
        for each in PRISMATIC.resistance.branches
    )
    resistance = PRISMATIC.resistance.model_copy(update={"branches": branches})
    rig = bank(0.65, 0.65, PRISMATIC.model_copy(update={"resistance": resistance}))
    rig.run(2 * HOUR_S, 0.0, dt_s=60.0)
    error, _ = rig.run(0.2 / c_rate * HOUR_S, c_rate, dt_s=60.0)
    assert error.max() < 0.05


@pytest.mark.parametrize("believed_soc", [0.4, 0.9])
def test_a_nearly_empty_battery_reads_nearly_empty_whatever_was_believed(believed_soc):
    rig = bank(0.2, believed_soc)
    run_until(rig, -0.1, 2.9)
    assert rig.filter.pack()[0] < 0.07


def test_one_high_reading_in_a_charge_does_not_make_the_battery_full():
    rig = bank(0.4, 0.4)
    rig.run(HOUR_S, 0.1, dt_s=60.0)
    drive, voltage_v = rig.read(60.0, 0.1)
    rig.filter.step(drive, voltage_v + 0.14)
    error, _ = rig.run(HOUR_S, 0.1, dt_s=60.0)
    assert abs(error[-1]) < 0.03


def test_a_pack_is_full_when_one_cell_is_and_that_cell_is_found():
    rig = bank([0.8, 0.8, 0.86, 0.8])
    run_until(rig, 0.1, 3.6)
    socs = rig.filter.state[:, 0]
    assert rig.filter.pack()[0] > 0.96
    assert socs[2] > socs[[0, 1, 3]].max() + 0.02


def test_a_short_gap_moves_the_soc_no_further_than_the_charge_it_could_hide():
    rig = bank(0.9)
    run_until(rig, 0.1, 3.5)
    rig.run(2 * HOUR_S, -0.007, dt_s=60.0)
    for _ in range(12):
        before = rig.filter.pack()[0]
        rig.read(300.0, -0.007)
        rig.filter.skip(300.0)
        rig.run(600, -0.007, dt_s=60.0)
        assert rig.filter.pack()[0] == pytest.approx(before, abs=0.01)


def test_the_same_voltage_for_days_does_not_narrow_the_band():
    rig = bank(0.8)
    # The first hours do show something: that the cell is not relaxing from an earlier load.
    first = rig.run(3 * HOUR_S, 0.0, dt_s=60.0)[1][-1]
    assert rig.run(5 * DAY_S, 0.0, dt_s=600.0)[1].min() > 0.9 * first


def cycled(days, read_a, plant=PRISMATIC, night_c=-0.04):
    """A full charge by day and a load by night, in readings a minute apart."""
    model, rows = EscModel(plant), []
    state, time_s = model.rest_state(np.array(0.7)), 0.0
    for c_rate in np.tile(np.repeat([0.15, -0.006, night_c], [420, 300, 720]), days):
        drive = Drive(60.0, c_rate * 280 * (c_rate < 0 or state[0] < 0.998), 25.0)
        state, time_s = model.propagate(state, drive), time_s + 60
        rows.append((time_s, read_a(drive.current_a), float(model.measure(state, drive)), state[0]))
    return np.transpose(rows)


def poor_sensor(current_a):
    """It counts 8% more in than out, in steps of 0.2 A, and nothing under 2.5 A."""
    return round(current_a * (1.04 if current_a > 0 else 0.96) * 5) / 5 * (abs(current_a) > 2.5)


def test_a_bms_with_a_dead_band_and_a_gain_by_direction_is_learned():
    time_s, current_a, voltage_v, truth = cycled(8, poor_sensor)
    trace = Estimator("lfp", capacity_ah=280).run(time_s, current_a, voltage_v)
    error = np.abs(trace.soc - truth).reshape(8, -1).mean(axis=1)
    counted_a_day = abs(current_a[-1440:].sum()) / 60 / 280
    assert counted_a_day > 0.06
    assert error[-1] < 0.02
    assert np.mean(np.abs(trace.soc - truth) < 2 * trace.soc_sigma + 0.005) > 0.95


def test_the_same_day_for_months_does_not_bend_the_capacity_ever_further():
    day = cycled(3, poor_sensor, night_c=-0.05)[1:, -1440:]
    current_a, voltage_v, truth = np.tile(day, 90)
    time_s = 60.0 * np.arange(len(truth))
    trace = Estimator("lfp", capacity_ah=280).run(time_s, current_a, voltage_v)
    assert np.abs(trace.soc - truth)[-1440:].mean() < 0.02


def test_a_saved_hypothesis_of_an_unknown_kind_is_refused():
    rig = bank(0.5)
    rig.filter.posterior.mixture.kind[0] = 9
    with pytest.raises(ValueError, match="kind"):
        rig.restart(0.0)


def test_the_learned_cell_is_nearer_to_the_battery_than_the_preset(tmp_path):
    plant = PRISMATIC.worn(240.0)
    time_s, current_a, voltage_v, _ = cycled(6, float, plant, night_c=-0.06)
    estimator = Estimator("lfp", capacity_ah=280)
    estimator.run(time_s, current_a, voltage_v)
    path = tmp_path / "learned.toml"
    path.write_text(cell_text(estimator._pipeline.estimator.filter.learned_cell()))

    def miss_v(cell):
        model = EscModel(cell)
        state, misses_v = model.rest_state(np.array(1.0)), []
        for row in range(4 * 1440 + 420, 5 * 1440):
            drive = Drive(60.0, current_a[row], 25.0)
            state = model.propagate(state, drive)
            misses_v.append(float(model.measure(state, drive)) - voltage_v[row])
        return np.abs(misses_v[200:]).mean()

    learned = load_cell(str(path))
    assert learned.capacity_ah == pytest.approx(240, rel=0.04)
    assert miss_v(learned) < miss_v(load_cell("lfp", 280)) / 2


def test_what_was_learned_is_kept_when_cell_voltages_appear_and_stays_small():
    time_s, current_a, voltage_v, _ = cycled(4, float, PRISMATIC.worn(240.0), night_c=-0.06)
    estimator = Estimator("lfp", capacity_ah=280, series=16)
    estimator.run(time_s, current_a, 16 * voltage_v)
    before_ah = estimator.health().capacity_ah
    estimator.step(time_s[-1] + 60, current_a[-1], 16 * voltage_v[-1], 25, [voltage_v[-1]] * 16)
    assert before_ah < 260
    assert estimator.health().capacity_ah == pytest.approx(before_ah, rel=0.01)
    assert len(json.dumps(estimator.save())) < 100_000


@pytest.mark.parametrize("bms_soc", [0.85, 0.45])
def test_a_bms_s_soc_is_a_first_guess_that_does_no_lasting_harm(bms_soc):
    time_s, current_a, voltage_v, truth = (column[600:2400] for column in cycled(2, float))
    tracks = []
    for view in (None, BmsView(soc=bms_soc)):
        pipeline = Pipeline(Battery(load_cell("lfp", 280)), Estimation.named())
        samples = (Sample(*row, bms=view) for row in zip(time_s, current_a, voltage_v, strict=True))
        tracks.append(np.array([pipeline.step(each).belief.estimate[:2] for each in samples]))
    alone, guided = tracks
    if bms_soc > 0.5:
        assert guided[0, 1] < 0.7 * alone[0, 1]
    assert guided[-1, 0] == pytest.approx(truth[-1], abs=0.015)


def test_equal_cells_that_are_charged_far_into_the_knee_stay_equal():
    keys = {"period_s": 60, "soc": 0.9, "load": ((0, -30), (5000, 10)), "repeat_s": 18_000}
    settings = PlantSettings.model_validate(keys | {"sensors": {"cells": True}})
    plant = Plant(Battery(built_in("lfp", 280.0), 16), settings)
    estimator = Estimator("lfp", capacity_ah=280, series=16)
    for _ in range(900):
        sample = plant.step()
        result = estimator.step(*sample[:4], sample.cell_voltages_v)
        if result:
            assert np.ptp(result.cell_socs) < 0.05
    assert estimator.health().capacity_ah == pytest.approx(280, rel=0.15)

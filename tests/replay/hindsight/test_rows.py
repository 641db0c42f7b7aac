import numpy as np
import pytest

from bmsd.bench.field.batteries import HOME_BANK, load_real
from bmsd.bench.field.hindsight import compare
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.replay.hindsight.rows import smoothed_rows
from bmsd.replay.rows import RowMaker
from tests.replay.made_up import FLAGS, blocks, house, rows, write
from tests.support import run_bmsd

BATTERY = Battery(load_cell("lfp", 100.0), 4)


def errors(log, size=1000):
    """The smoothed SOC's distance from the truth, and its σ."""
    pipeline = Pipeline(BATTERY, Estimation.named())
    parts = list(smoothed_rows(RowMaker(pipeline, None), pipeline, blocks(log, size)))
    soc, sigma = np.concatenate([(part.soc, part.soc_sigma) for part in parts], axis=1)
    return np.abs(soc - log["truth"]), sigma


def test_the_first_hours_on_the_plateau_are_counted_back_with_the_sensor_that_was_learned():
    error, sigma = errors(house(gain_in=1.08, offset_a=0.2))
    assert error[:300].max() < 0.03
    assert sigma[:300].max() < 0.04
    assert np.mean(error < 2 * sigma) > 0.95


def test_charge_that_flowed_in_a_gap_is_put_into_that_gap():
    log = house(days=3)
    hours = log["time_s"] / 3600
    error, _ = errors(rows(log, (hours < 26) | (hours > 31)))
    assert error.max() < 0.04


def test_a_reading_that_froze_widens_its_own_span_and_spares_the_others():
    log = house(days=6)
    hours = log["time_s"] / 3600
    log["current_a"][(hours > 74) & (hours < 80)] = -0.5
    error, sigma = errors(log)
    assert sigma[hours == 80] > 1.2 * sigma[hours == 32]
    assert error[hours < 66].mean() < 0.02


def test_one_sample_and_blocks_of_one_are_enough():
    log = rows(house(days=1), slice(20))
    assert errors(log, size=1)[0] == pytest.approx(errors(log)[0], abs=0.02)
    assert errors(rows(log, slice(1)))[1] > 0.03


def test_it_beats_the_live_estimate_on_the_real_home_bank_within_its_band(data_dir):
    smoothed, live = compare(load_real(HOME_BANK, data_dir, fit_only=True)[0], "augmented")
    assert smoothed.error < live.error
    assert smoothed.within_band_and_point > 0.9


def test_the_flag_changes_only_the_soc_and_its_sigma(tmp_path):
    log = house(days=1)
    log["voltage_v"][100] = 999.0
    path = write(tmp_path / "log.csv", log)
    live, smooth = (
        np.genfromtxt(
            run_bmsd("replay", path, *FLAGS, "--out=-", *flag).stdout.split(),
            names=True,
            delimiter=",",
        )
        for flag in ([], ["--smooth"])
    )
    differing = [name for name in live.dtype.names if np.any(live[name] != smooth[name])]
    assert differing == ["soc", "soc_sigma"]
    assert abs(smooth["soc"][0] - 0.8) < 2 * smooth["soc_sigma"][0] < live["soc_sigma"][0]
    assert run_bmsd("replay", path, *FLAGS, "--smooth", "--speed=1").returncode == 2

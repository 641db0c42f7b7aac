"""Guards on the default filter in service. `bmsd bench field` has the whole of each figure."""

import numpy as np
import pytest

from bmsd import estimate_soc
from bmsd.bench.field import population, scenarios
from bmsd.bench.field.banks.design import draw
from bmsd.bench.field.batteries import BUS, HOME_BANK, NEVER_FULL, load_real
from bmsd.bench.field.scoring import average
from bmsd.filters.registry import DEFAULT_FILTER
from tests.support import require


def assert_honest(score, most_points):
    assert score.error <= most_points
    assert score.within_band_and_point >= 0.9
    assert score.sigma <= max(3 * score.error, 1.5)
    assert not score.lowest_full < 96


@pytest.mark.parametrize(
    ("battery", "scenario", "most_points"),
    [
        (HOME_BANK, "whole", 1.5),
        (HOME_BANK, "outages", 2.0),
        (HOME_BANK, "cheap", 2.0),
        (HOME_BANK, "boots", 4.0),
        (BUS, "whole", 3.0),
        (BUS, "boots", 6.5),
        (NEVER_FULL, "whole", 3.5),
    ],
    ids=lambda value: getattr(value, "title", None) if isinstance(value, tuple) else None,
)
def test_a_real_battery_in_service(data_dir, battery, scenario, most_points):
    log, start_s = load_real(battery, data_dir)
    log = log.scored_from(start_s)
    logs = {
        "whole": [log],
        "outages": [scenarios.with_outages(log)],
        "cheap": [scenarios.with_cheap_sensor(log, +1)],
        "boots": scenarios.boot_logs(log.between(start_s)),
    }
    assert_honest(scenarios.boots(logs[scenario], DEFAULT_FILTER), most_points)


def test_simulated_banks_are_nearer_than_a_counter_and_mostly_inside_the_band():
    designs = [population.with_duty(draw(seed), days=7, first_full_day=1) for seed in range(8)]
    banks = population.simulate(designs)
    score = average([population.score_bank(bank, DEFAULT_FILTER).after_full for bank in banks])
    assert score.error < 0.7 * score.counter_error
    assert score.worst_error < 6
    assert score.within_band_and_point > 0.85


@pytest.mark.parametrize(
    ("name", "capacity_ah", "series", "true_soc"),
    [("full-not-seen", 200, 16, 0.973), ("cold-discharge", 100, 4, 0.146)],
)
def test_a_log_that_once_ended_far_off(data_dir, name, capacity_ah, series, true_soc):
    path = data_dir.parent / "cases" / f"{name}.csv"
    require(path.is_file(), f"no {path}")
    columns = np.loadtxt(path, delimiter=",", skiprows=1).T
    trace = estimate_soc(*columns, cell="lfp", capacity_ah=capacity_ah, series=series)
    assert abs(trace.soc[-1] - true_soc) < min(2 * trace.soc_sigma[-1], 0.04)

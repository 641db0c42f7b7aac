"""The field suite: real batteries in service, simulated banks, and a cell unlike its preset."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import TypeVar

from bmsd.bench.field import hindsight, population, scenarios
from bmsd.bench.field.banks.design import draw
from bmsd.bench.field.batteries import BUS, HOME_BANK, NEVER_FULL, load_lco, load_real
from bmsd.bench.field.population import Bank
from bmsd.bench.field.scenarios import Learning
from bmsd.bench.field.scoring import Score, average, score
from bmsd.bench.parallel import map_jobs
from bmsd.bench.suite import Options, Table
from bmsd.filters.registry import DEFAULT_FILTER

Result = TypeVar("Result")

QUICK_BANKS, QUICK_BOOTS = 4, 2
BY_CELL_BANKS, LEARNING_BANKS, SWEEP_BANKS, HINDSIGHT_BANKS = 8, 20, 5, 20
LONG_BANKS = 30
START_PERCENTS = range(5, 101, 5)
LCO_CYCLES, LCO_TUNING_CYCLES = slice(0, 60), slice(200, 260)
LCO_FIRST_CYCLES, LCO_EARLIER_CYCLES = 3, 50
# A boot is scored for the rest of its discharge, which takes less than this.
LCO_BOOT_S = 3600.0

FIGURES: dict[str, Callable[[Score], str]] = {
    "Error": lambda s: _points(s.error),
    "Counter": lambda s: _points(s.counter_error),
    "BMS": lambda s: _points(s.bms_error),
    "Worst (counter)": lambda s: f"{_points(s.worst_error)} ({_points(s.worst_counter_error)})",
    "σ": lambda s: _points(s.sigma),
    "In 2σ": lambda s: _share(s.within_band),
    "In 2σ+1": lambda s: _share(s.within_band_and_point),
    "Lowest full": lambda s: _points(s.lowest_full),
}


def run(options: Options) -> list[Table]:
    return [
        table for name in options.filters or [DEFAULT_FILTER] for table in _tables(name, options)
    ]


def _tables(name: str, options: Options) -> list[Table]:
    real = _real_table(name, options)
    seeds = population.TUNING_SEEDS if options.tuning else population.SEEDS
    if options.quick:
        shortest = sorted(map(draw, seeds), key=lambda d: d.duty.days / d.sensors.interval_s)
        return [real, _banks_table(name, population.simulate(shortest[:QUICK_BANKS]), quick=True)]
    banks = population.simulate([draw(seed) for seed in seeds])
    return [
        real,
        _banks_table(name, banks, quick=False),
        _hindsight_table(name, banks[:HINDSIGHT_BANKS], options),
        _sweep_table(name, seeds[:SWEEP_BANKS]),
        _learning_table(name, banks, options),
        _lco_table(name, options),
    ]


def _real_table(name: str, options: Options) -> Table:
    jobs: dict[tuple[str, str], Callable[[], Score]] = {}
    for battery in (HOME_BANK,) if options.quick else (HOME_BANK, BUS, NEVER_FULL):
        if options.tuning and not battery.has_fit_part:
            continue
        log, start_s = load_real(battery, options.data_dir, fit_only=options.tuning)
        log = log.scored_from(start_s)
        logs = {"Whole": log, "Outages": scenarios.with_outages(log)}
        if not options.quick:
            logs["Cheap +"] = scenarios.with_cheap_sensor(log, +1)
            logs["Cheap −"] = scenarios.with_cheap_sensor(log, -1)
        for scenario, changed in logs.items():
            jobs[battery.title, scenario] = partial(scenarios.whole, changed, name)
        count = QUICK_BOOTS if options.quick else scenarios.BOOTS
        boots = scenarios.boot_logs(log.between(start_s), count)
        jobs[battery.title, "Boots"] = partial(scenarios.boots, boots, name)
        if log.cell_voltages_v.size and not options.quick:
            jobs[battery.title, "Whole, by cell"] = partial(scenarios.whole_by_cell, log, name)
    return _table(
        "field-real",
        f"`{name}` on the {'fit' if options.tuning else 'test'} parts of real batteries",
        ["Battery", "Scenario"],
        zip(jobs, _results(jobs.values(), "Real batteries"), strict=True),
        ["Error", "Counter", "BMS", "σ", "In 2σ+1", "Lowest full"],
    )


def _banks_table(name: str, banks: Sequence[Bank], quick: bool) -> Table:
    scores = _each(population.score_bank, banks, name)
    rows = [
        (["Whole, after day 1"], average([each.whole for each in scores])),
        (["Outages, after day 1"], average([each.outages for each in scores])),
        (["Whole, after the first full"], average([each.after_full for each in scores])),
    ]
    if not quick:
        wired = [bank for bank in banks if bank.design.sensors.has_cell_voltages][:BY_CELL_BANKS]
        by_cell_score = average(_each(population.score_by_cell, wired, name))
        rows.append(([f"Whole, by cell ({len(wired)} banks)"], by_cell_score))
        designs = [population.in_long_service(bank.design) for bank in banks[:LONG_BANKS]]
        late = average(_each(population.score_long_service, population.simulate(designs), name))
        rows.append(([f"Months 5 and 6 ({len(designs)} banks)"], late))
    return _table(
        "field-banks",
        f"`{name}` on {len(banks)} simulated banks",
        ["Scenario"],
        rows,
        ["Error", "Counter", "Worst (counter)", "σ", "In 2σ", "In 2σ+1", "Lowest full"],
    )


def _hindsight_table(name: str, banks: Sequence[Bank], options: Options) -> Table:
    logs = {}
    for battery in (HOME_BANK, BUS, NEVER_FULL):
        if battery.has_fit_part or not options.tuning:
            log, start_s = load_real(battery, options.data_dir, fit_only=options.tuning)
            logs[battery.title] = log.scored_from(start_s)
    jobs = [partial(hindsight.compare, log, name) for log in logs.values()]
    results = dict(zip(logs, _results(jobs, "Hindsight"), strict=True))
    parts = zip(*_each(hindsight.compare_on_bank, banks, name), strict=True)
    results[f"{len(banks)} simulated, after day 1"] = hindsight.Compared(*map(average, parts))
    figures = ["σ", "In 2σ+1"]
    return Table(
        "field-hindsight",
        f"`replay --smooth` with `{name}`, in SOC points",
        ["Battery", "Smoothed", "Live", "Counter", *figures],
        [
            [
                title,
                *map(_points, (smoothed.error, live.error, live.counter_error)),
                *(FIGURES[each](smoothed) for each in figures),
            ]
            for title, (smoothed, live) in results.items()
        ],
    )


def _sweep_table(name: str, seeds: Sequence[int]) -> Table:
    designs = [d for start in START_PERCENTS for d in population.started_at(start / 100, seeds)]
    scores = _each(population.score_start, population.simulate(designs), name)
    rows = []
    for index, start in enumerate(START_PERCENTS):
        group = scores[index * len(seeds) : (index + 1) * len(seeds)]
        before, after = (average(part) for part in zip(*group, strict=True))
        rows.append(
            [
                f"{start}%",
                *(f"{_points(s.error)} ({_points(s.counter_error)})" for s in (before, after)),
                _share(before.within_band),
                _points(after.lowest_full),
            ]
        )
    return Table(
        "field-sweep",
        f"`{name}` on {len(seeds)} simulated banks from each SOC: error (counter) in points",
        ["Start", "Until full", "After", "In 2σ until full", "Lowest full"],
        rows,
    )


def _learning_table(name: str, banks: Sequence[Bank], options: Options) -> Table:
    log, later_s = load_real(HOME_BANK, options.data_dir, fit_only=options.tuning)
    if options.tuning:
        later_s = log.time_s[len(log.time_s) // 2]
    boots = scenarios.boot_logs(log.between(later_s))
    jobs = [
        partial(scenarios.learning_in_boots, log.between(0, later_s), boots, name),
        partial(scenarios.learning_in_outages, log, later_s, name),
    ]
    in_boots, in_outages = _results(jobs, "Learning")
    home = f"{HOME_BANK.title}, after {later_s / scenarios.DAY_S:.1f} days"
    results = {(home, "Boots"): in_boots, (home, "Outages"): in_outages}
    banks = [bank for bank in banks if bank.design.duty.days >= 14][:LEARNING_BANKS]
    for scenario, function in [
        ("Boots", population.learning_in_boots),
        ("Outages", population.learning_in_outages),
    ]:
        parts = zip(*_each(function, banks, name), strict=True)
        results[f"{len(banks)} simulated, second week", scenario] = Learning(*map(average, parts))
    return Table(
        "field-learning",
        f"`{name}` on the same hours, new and experienced: error in points (share within 2σ+1)",
        ["Battery", "Scenario", "First day", "Experienced", "Counter"],
        [
            [
                *titles,
                *(f"{_points(s.error)} ({_share(s.within_band_and_point)})" for s in learning),
                _points(learning.experienced.counter_error),
            ]
            for titles, learning in results.items()
        ],
    )


def _lco_table(name: str, options: Options) -> Table:
    log, starts_s = load_lco(options.data_dir, LCO_TUNING_CYCLES if options.tuning else LCO_CYCLES)
    later_s = starts_s[LCO_EARLIER_CYCLES]
    whole = scenarios.follow(scenarios.new_estimator(log, name), log)
    boots = []
    for boot in scenarios.boot_logs(log.between(later_s), span_s=LCO_BOOT_S):
        discharging = boot.current_a < -scenarios.BOOT_LOAD_C * log.nameplate_ah
        boots.append(boot.rows(discharging))
    learning = scenarios.learning_in_boots(log.between(0, later_s), boots, name)
    return _table(
        "field-lco",
        f"`{name}` on an LCO cell with the `nmc` preset",
        ["Scenario"],
        [
            (
                [f"Whole, first {LCO_FIRST_CYCLES} cycles"],
                score(whole, 0, starts_s[LCO_FIRST_CYCLES]),
            ),
            ([f"Whole, after {LCO_EARLIER_CYCLES} cycles"], score(whole, later_s)),
            (["Boots, new"], learning.new),
            ([f"Boots, after {LCO_EARLIER_CYCLES} cycles"], learning.experienced),
        ],
        ["Error", "Counter", "σ", "In 2σ+1"],
    )


def _results(jobs: Iterable[Callable[[], Result]], title: str) -> list[Result]:
    return map_jobs(operator.call, list(jobs), title)


def _each(
    function: Callable[[Bank, str], Result], banks: Sequence[Bank], name: str
) -> list[Result]:
    return _results([partial(function, bank, name) for bank in banks], "Simulated banks")


def _table(
    key: str,
    title: str,
    headings: list[str],
    rows: Iterable[tuple[Sequence[str], Score]],
    figures: list[str],
) -> Table:
    cells = [[*titles, *(FIGURES[each](result) for each in figures)] for titles, result in rows]
    return Table(key, f"{title}, in SOC points", [*headings, *figures], cells)


def _points(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.1f}"


def _share(value: float) -> str:
    return "–" if math.isnan(value) else f"{value:.0%}"

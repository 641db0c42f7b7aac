"""The simulated banks' runs."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from bmsd.bench.field import scenarios
from bmsd.bench.field.banks.design import Design, draw
from bmsd.bench.field.banks.service import History, serve
from bmsd.bench.field.batteries import simulated
from bmsd.bench.field.scenarios import DAY_S, Learning
from bmsd.bench.field.scoring import Score, score

SEEDS = range(200)
TUNING_SEEDS = range(1000, 1060)
WEEK_S = 7 * DAY_S
SWEEP_DAYS = 3
LONG_DAYS, LONG_SCORED_FROM_DAY = 180, 120


class Bank(NamedTuple):
    """Far smaller than its log, so it is what a worker is sent."""

    design: Design
    history: History


class BankScores(NamedTuple):
    whole: Score
    """After the first day, as is `outages`."""
    outages: Score
    after_full: Score


class StartScores(NamedTuple):
    until_full: Score
    after_full: Score


def simulate(designs: Sequence[Design]) -> list[Bank]:
    return list(map(Bank, designs, serve(designs)))


def with_duty(design: Design, **changes: Any) -> Design:
    return replace(design, duty=replace(design.duty, **changes))


def started_at(start_soc: float, seeds: Iterable[int]) -> list[Design]:
    """These banks from one SOC, for a few days of daily full charges."""
    duty = {"days": SWEEP_DAYS, "first_full_day": 0, "days_between_fulls": 1}
    return [with_duty(draw(seed), start_soc=start_soc, **duty) for seed in seeds]


def in_long_service(design: Design) -> Design:
    """With a reading a minute, so that its log stays small."""
    sensors = replace(design.sensors, interval_s=60.0)
    return with_duty(replace(design, sensors=sensors), days=LONG_DAYS)


def score_long_service(bank: Bank, filter_name: str) -> Score:
    log = simulated(*bank).scored_from(LONG_SCORED_FROM_DAY * DAY_S)
    return scenarios.whole(log, filter_name)


def score_bank(bank: Bank, filter_name: str) -> BankScores:
    log = simulated(*bank)
    run = scenarios.follow(scenarios.new_estimator(log, filter_name), log)
    outages = scenarios.whole(scenarios.with_outages(log).scored_from(DAY_S), filter_name)
    return BankScores(score(run, DAY_S), outages, score(run, log.time_s[log.full][0]))


def score_by_cell(bank: Bank, filter_name: str) -> Score:
    return scenarios.whole_by_cell(simulated(*bank).scored_from(DAY_S), filter_name)


def score_start(bank: Bank, filter_name: str) -> StartScores:
    log = simulated(*bank)
    run = scenarios.follow(scenarios.new_estimator(log, filter_name), log)
    full_s = min(log.time_s[log.full], default=float("inf"))
    return StartScores(score(run, end_s=full_s), score(run, full_s))


def learning_in_boots(bank: Bank, filter_name: str) -> Learning:
    log = simulated(*bank)
    later = scenarios.boot_logs(log.between(WEEK_S, 2 * WEEK_S), count=4)
    return scenarios.learning_in_boots(log.between(0, WEEK_S), later, filter_name)


def learning_in_outages(bank: Bank, filter_name: str) -> Learning:
    log = simulated(*bank).between(0, 2 * WEEK_S)
    return scenarios.learning_in_outages(log, WEEK_S, filter_name)

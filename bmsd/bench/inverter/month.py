"""Closes the loop between bmsd and the simulated site, and keeps a trace."""

import json
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bmsd.bench.inverter.site.house import DAY_S, House, Inverter, Orders
from bmsd.bench.inverter.site.packs import NAMEPLATES_AH, SERIES, Packs
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.charging.inverter.settings import InverterSettings
from bmsd.charging.inverter.status import InverterStatus
from bmsd.filters.registry import DEFAULT_FILTER
from bmsd.pipeline.bank.member import Pack
from bmsd.pipeline.bank.step import Bank
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample import BmsView, Sample

MAX_CHARGE_A, MAX_DISCHARGE_A = 120.0, 150.0
# A rack BMS's pace wherever a limit is at work, and longer steps elsewhere to save time.
_SHORT_STEP_S, _LONG_STEP_S = 5.0, 60.0
_IDLE_STEP_S, _IDLE_A = 30.0, 8.0
_PLATEAU_V = (3.1, 3.39)
_HOUR_S = 3600.0
_FROST_C = -4.0


@dataclass(frozen=True)
class Story:
    """Events are pairs of days, from and to."""

    days: float = 30
    start_day: float = 0.0
    start_soc: float = 0.6
    soc_target: float = 1.0
    obeys_charge_current: bool = True
    dull_days: tuple[int, ...] = (6, 7, 23, 24, 25)
    pack_silent: tuple[float, float] = (9.4, 9.9)
    pack_blocked: tuple[float, float] = (11.3, 12.3)
    all_silent: tuple[float, float] = (14.8, 14.81)
    frost: tuple[float, float] = (19.1, 19.5)
    restart_day: float = 16.5
    filter: str = DEFAULT_FILTER
    seed: int = 0


class Moment(NamedTuple):
    time_s: float
    dt_s: float
    true_soc: float
    least_pack_soc: float
    soc: float
    soc_sigma: float
    counted_soc: float
    """The rival: the BMSes' current, from the true start, set to 1 whenever a charge ends."""
    current_a: float
    highest_cell_v: float
    lowest_cell_v: float
    coldest_c: float
    feeds_house: bool
    packs_online: int
    has_just_ended: bool
    """A charge."""
    told: InverterStatus


def simulate(story: Story) -> list[Moment]:
    rng = np.random.default_rng(story.seed)
    end_day = story.start_day + story.days
    sunshine = [
        rng.uniform(0.05, 0.2) if day in story.dull_days else rng.uniform(0.45, 1.0)
        for day in range(int(end_day) + 1)
    ]
    house, inverter = House(rng, sunshine), Inverter(story.obeys_charge_current)
    packs = Packs(rng, story.start_soc)
    estimation = Estimation.named(story.filter)
    pipelines = [
        Pipeline(Battery(load_cell("lfp", ah), SERIES), estimation) for ah in NAMEPLATES_AH
    ]
    bank, has_restarted = _bank(pipelines, story), False
    trace: list[Moment] = []
    time_s, counted_soc = story.start_day * DAY_S, packs.soc

    def is_within(days: tuple[float, float]) -> bool:
        return days[0] <= time_s / DAY_S < days[1]

    while time_s < end_day * DAY_S:
        dt_s = _step_s(packs)
        air_c = np.array([_FROST_C if is_within(story.frost) else 18.0, 16.0, 21.0])
        packs.temperatures_c += (air_c - packs.temperatures_c) * dt_s / _HOUR_S
        packs.takes_charge[2] = not is_within(story.pack_blocked)
        demand = inverter.demand(time_s + dt_s / 2, *house.solar_and_load_a(time_s))
        current_a = packs.step(*demand, dt_s)
        time_s += dt_s

        if time_s >= story.restart_day * DAY_S and not has_restarted:
            saved, bank, has_restarted = json.dumps(bank.save()), _bank(pipelines, story), True
            bank.restore(json.loads(saved))
        for index, reading in enumerate(packs.read()):
            counted_soc += reading.current_a * dt_s / _HOUR_S / sum(NAMEPLATES_AH)
            if is_within(story.all_silent) or (index == 1 and is_within(story.pack_silent)):
                bank.lose(index)
                continue
            sample = Sample(time_s, *reading[:4], bms=BmsView(None, reading.allows_charge, True))
            bank.take(index, pipelines[index].step(sample), time_s)
        snapshot = bank.step(time_s)
        if snapshot is None or (told := snapshot.inverter) is None:
            continue
        limits = round(told.charge_voltage_v, 1), told.charge_current_a, told.discharge_current_a
        inverter.hear(time_s, Orders(*limits, round(told.soc, 2), bool(told.alarms)))
        has_just_ended = bank.cycle.since_full_s == 0
        counted_soc = 1.0 if has_just_ended and told.soc == 1 else min(max(counted_soc, 0.0), 1.0)
        trace.append(
            Moment(
                time_s,
                dt_s,
                packs.soc,
                float(packs.socs.min()),
                *snapshot.belief.estimate[:2],
                counted_soc,
                current_a,
                float(packs.cells_v.max()),
                float(packs.cells_v.min()),
                float(packs.temperatures_c.min()),
                inverter.feeds_house,
                sum(pack.online for pack in bank.packs()),
                has_just_ended,
                told,
            )
        )
    return trace


def _step_s(packs: Packs) -> float:
    if _PLATEAU_V[0] < packs.cells_v.min() and packs.cells_v.max() < _PLATEAU_V[1]:
        return _LONG_STEP_S
    return _IDLE_STEP_S if abs(packs.currents_a).sum() < _IDLE_A else _SHORT_STEP_S


def _bank(pipelines: list[Pipeline], story: Story) -> Bank:
    settings = InverterSettings(
        max_charge_a=MAX_CHARGE_A, max_discharge_a=MAX_DISCHARGE_A, soc_target=story.soc_target
    )
    return Bank([Pack(str(n), pipeline) for n, pipeline in enumerate(pipelines)], settings)

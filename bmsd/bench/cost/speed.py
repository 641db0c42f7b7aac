"""The cost of a filter's step, beside filterpy's on the same model and the same recording.

All contestants take turns on short stretches of the recording and are timed in CPU time, so the
ratios hold on a busy machine.
"""

import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from bmsd.bench.batched import drives
from bmsd.bench.cost.speed_peers import ExtendedPeer, UnscentedPeer
from bmsd.bench.definitions import find_logs
from bmsd.bench.scenarios import load_recording
from bmsd.bench.suite import Options, Table
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Array, Drive
from bmsd.cell.parameters import Cell
from bmsd.filters.interface import Filter
from bmsd.filters.kalman.extended import EkfSettings
from bmsd.filters.kalman.sigma_point import UkfSettings
from bmsd.filters.registry import DEFAULT_FILTER, FILTERS, find_filter

CELL = "panasonic-18650pf"
RECORDING = "panasonic-18650pf/25degC/test/*US06*"
SETTLING_STEPS = 600
TURN_STEPS = 50
PACK = 96
SIGMA_POINT_FILTERS = ("ukf", "cdkf", "sckf", "dckf", "edckf")
PEER_EKF, PEER_UKF, PEER_SMALL = "filterpy's EKF", "filterpy's UKF", "filterpy's three-state EKF"

Entry = tuple[str, int]
"""A contestant's name, and its number of cells."""


class Stepper(Protocol):
    def step(self, drive: Drive, voltage_v: Array) -> None: ...


class Race:
    """Filters that have converged on the first part of the recording are timed on the next."""

    def __init__(self, data_dir: Path) -> None:
        self.cell = load_cell(CELL)
        recording = load_recording(find_logs(data_dir, [RECORDING])[0], self.cell.capacity_ah)
        self._drives = drives(recording)
        self._voltage_v = recording.voltage_v

    def _voltages_v(self, cells: int) -> list[Array]:
        """The cells of a pack lie a few millivolts apart."""
        return list(self._voltage_v[:, None] + np.linspace(0, -0.005, cells))

    def settle(self, estimator: Filter, cells: int = 1) -> None:
        voltages_v = self._voltages_v(cells)
        estimator.start(self._drives[0], voltages_v[0], 0.5)
        for index in range(1, SETTLING_STEPS):
            estimator.step(self._drives[index], voltages_v[index])

    def ours(self, names: Sequence[str], cells: int) -> dict[Entry, Stepper]:
        filters = {name: find_filter(name)().create(self.cell, cells) for name in names}
        for estimator in filters.values():
            self.settle(estimator, cells)
        return {(name, cells): estimator for name, estimator in filters.items()}

    def peers(self) -> dict[Entry, Stepper]:
        full, small = (EkfSettings().create(cell) for cell in (self.cell, _one_rc(self.cell)))
        self.settle(full)
        self.settle(small)
        points = UkfSettings()
        return {
            (PEER_EKF, 1): ExtendedPeer(full),
            (PEER_SMALL, 1): ExtendedPeer(small),
            (PEER_UKF, 1): UnscentedPeer(full, points.alpha, points.beta, points.kappa),
        }

    def time(self, contestants: Mapping[Entry, Stepper], turns: int) -> dict[Entry, Array]:
        """The seconds that a step took in each turn."""
        voltages_v = {cells: self._voltages_v(cells) for _, cells in contestants}
        costs_s = {entry: np.empty(turns) for entry in contestants}
        for turn in range(turns):
            rows = slice(first := SETTLING_STEPS + turn * TURN_STEPS, first + TURN_STEPS)
            for entry, contestant in contestants.items():
                samples = list(zip(self._drives[rows], voltages_v[entry[1]][rows], strict=True))
                began_s = time.process_time()
                for drive, voltage_v in samples:
                    contestant.step(drive, voltage_v)
                costs_s[entry][turn] = (time.process_time() - began_s) / len(samples)
        return costs_s


def _one_rc(cell: Cell) -> Cell:
    """The three-state model: SOC, one RC branch and hysteresis."""
    instant = [branch for branch in cell.resistance.branches if not branch.time_constant_s]
    lagging = [branch for branch in cell.resistance.branches if branch.time_constant_s]
    branches = (*instant, lagging[len(lagging) // 2])
    resistance = cell.resistance.model_copy(update={"branches": branches})
    return cell.model_copy(update={"resistance": resistance})


def _ratios(costs_s: Mapping[Entry, Array]) -> Table:
    pairs = [(DEFAULT_FILTER, 1, PEER_SMALL), ("ekf", 1, PEER_EKF), ("ekf", PACK, PEER_EKF)]
    rows = []
    for name, cells, peer in [*pairs, *((name, 1, PEER_UKF) for name in SIGMA_POINT_FILTERS)]:
        if (name, cells) in costs_s:
            ratio = float(np.median(cells * costs_s[peer, 1] / costs_s[name, cells]))
            against = peer if cells == 1 else f"{cells} steps of {peer}"
            rows.append([f"`{name}`", str(cells), against, f"{ratio:.1f}"])
    columns = ["Filter", "Cells", "Against", "Times as fast"]
    return Table("speed-ratios", "Speed beside filterpy", columns, rows)


def _costs(costs_s: Mapping[Entry, Array]) -> Table:
    def microseconds(entry: Entry) -> str:
        return f"{1e6 * np.median(costs_s[entry]):.0f}" if entry in costs_s else ""

    rows = [
        [f"`{name}`" if name in FILTERS else name, *(microseconds((name, n)) for n in (1, PACK))]
        for name, cells in costs_s
        if cells == 1
    ]
    columns = ["Filter", "1 cell (µs)", f"{PACK} cells (µs)"]
    return Table("speed-filters", "CPU time of one step", columns, rows)


def run(options: Options) -> list[Table]:
    names = options.filters or (("ekf", "ukf") if options.quick else tuple(FILTERS))
    race = Race(options.data_dir)
    contestants = race.peers() | race.ours(names, 1) | race.ours(names, PACK)
    costs_s = race.time(contestants, turns=5 if options.quick else 30)
    return [_ratios(costs_s), _costs(costs_s)]

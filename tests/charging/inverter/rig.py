"""A bank whose packs report what a test says, so that no estimator's figures matter."""

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.charging.inverter.settings import InverterSettings
from bmsd.charging.status import Control
from bmsd.estimate import Estimate
from bmsd.pipeline.bank.member import Pack
from bmsd.pipeline.bank.step import Bank
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample
from bmsd.snapshot import Belief, Snapshot

USUAL = {
    "cell_v": 3.3,
    "high_v": None,
    "low_v": None,
    "current_a": 0.0,
    "temperature_c": 25.0,
    "soc": 0.5,
    "sigma": 0.01,
    "bms": None,
    "has_cells": True,
    "is_silent": False,
}


class Rig:
    """`packs[n]` holds the keys of USUAL; `run` takes changes for all packs."""

    def __init__(self, capacities_ah=(100,), ratings_a=(None, None), **settings):
        self.packs = [dict(USUAL) for _ in capacities_ah]
        self.time_s = 0.0
        self.told = []
        self.settings = InverterSettings(**{"max_charge_a": 50, "max_discharge_a": 80} | settings)
        self._packs = [
            Pack(str(n), _pipeline(ah), max_charge_a=ratings_a[0], max_discharge_a=ratings_a[1])
            for n, ah in enumerate(capacities_ah)
        ]
        self.restart()

    def restart(self, saved=None):
        self.bank = Bank(self._packs, self.settings)
        if saved:
            self.bank.restore(saved)

    def run(self, duration_s=10, step_s=5, **changes):
        """Returns the last status, or None."""
        for pack in self.packs:
            pack.update(changes)
        for _ in range(max(round(duration_s / step_s), 1)):
            self.time_s += step_s
            for index, pack in enumerate(self.packs):
                if pack["is_silent"]:
                    self.bank.lose(index)
                else:
                    self.bank.take(index, _snapshot(self.time_s, **pack), self.time_s)
            snapshot = self.bank.step(self.time_s)
            self.told.append(snapshot and snapshot.inverter)
        return self.told[-1]

    def charge_to_full(self):
        return self.run(200, cell_v=3.45, current_a=1, soc=1.0)

    @property
    def estimate(self):
        return self.bank.latest.belief.estimate


def charge(status):
    return status.charge_current_a, status.charge_current_cause


def discharge(status):
    return status.discharge_current_a, status.discharge_current_cause


def _pipeline(capacity_ah):
    """It stays at half charge, and gives only the model's limits and the capacity."""
    pipeline = Pipeline(
        Battery(load_cell("lfp", capacity_ah), 16), Estimation.named("coulomb", 0.5)
    )
    pipeline.step(Sample(0.0, 0.0, 52.8, 25.0))
    health = pipeline.health()
    pipeline.health = lambda: health
    return pipeline


def _snapshot(time_s, cell_v, high_v, low_v, current_a, temperature_c, soc, sigma, bms, **flags):
    cells_v = (high_v or cell_v, low_v or cell_v, *[cell_v] * 14)
    shown_v = cells_v if flags["has_cells"] else ()
    sample = Sample(time_s, current_a, sum(cells_v), temperature_c, shown_v, bms=bms)
    estimate = Estimate(soc, sigma, True, sum(cells_v), soc, sigma)
    return Snapshot(sample, Belief(estimate, ("soc",), np.array([soc]), np.eye(1)), Control())

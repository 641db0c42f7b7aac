"""The default filter beside a simulated cell whose truth is known."""

import json
from functools import cache

import numpy as np

from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Branch, Cell, Ocv, Resistance
from bmsd.cell.thermal import Thermal
from bmsd.filters.augmented import AugmentedSettings

built_in = cache(load_cell)
NMC, LFP = "panasonic-18650pf", "a123-18650"
HOUR_S, DAY_S = 3600, 86400
# Round numbers in the manner of a large prismatic cell; no fit or preset has seen them.
_OCV_V = {
    0.0: 2.6, 0.02: 2.97, 0.05: 3.15, 0.08: 3.205, 0.12: 3.218, 0.2: 3.256, 0.3: 3.288,
    0.36: 3.296, 0.5: 3.301, 0.55: 3.312, 0.6: 3.331, 0.7: 3.335, 0.9: 3.339, 0.97: 3.344,
    0.99: 3.375, 1.0: 3.48,
}  # fmt: skip
_BRANCH_OHM = {0.0: 2.5e-4, 25.0: 1.2e-4, 250.0: 1.2e-4, 2500.0: 1.0e-4}
PRISMATIC = Cell(
    name="simulated-prismatic",
    chemistry="lfp",
    capacity_ah=280.0,
    min_v=2.5,
    max_v=3.65,
    self_discharge_per_month=0.02,
    thermal=Thermal.typical(280.0),
    ocv=Ocv(
        soc=tuple(_OCV_V),
        voltage_v=tuple(_OCV_V.values()),
        hysteresis_v=tuple(0.009 + 0.008 * (1 - soc) ** 2 for soc in _OCV_V),
        hysteresis_soc=0.08,
    ),
    resistance=Resistance(
        soc=(0.0, 0.2, 1.0),
        branches=tuple(
            Branch(time_constant_s=time_s, ohm=((1.8 * ohm, 1.1 * ohm, ohm),))
            for time_s, ohm in _BRANCH_OHM.items()
        ),
    ),
)


class Rig:
    """A simulated cell, cheap sensors, and the filter that watches them."""

    def __init__(self, cell, soc, plant=None, offset_c=0.0, noise_c=0.002, hysteresis=0.0):
        self.cell, self.plant = cell, EscModel(plant or cell)
        self.truth = self.plant.rest_state(np.atleast_1d(soc))
        self.truth[:, -1] = hysteresis
        self.offset_c, self.noise_c, self.time_s = offset_c, noise_c, 0.0
        self.random = np.random.default_rng(0)
        self.filter = AugmentedSettings().create(cell, len(self.truth))
        self.filter.start(*self.read(0.0, 0.0), None)

    def read(self, dt_s, c_rate):
        capacity_ah = self.cell.capacity_ah
        drive = Drive(dt_s, c_rate * capacity_ah, 25.0)
        self.time_s += dt_s
        self.truth = self.plant.propagate(self.truth, drive)
        noise_v = self.random.normal(0, 0.001, len(self.truth))
        error_a = self.random.normal(self.offset_c, self.noise_c) * capacity_ah
        read = drive._replace(current_a=drive.current_a + error_a)
        return read, self.plant.measure(self.truth, drive) + noise_v

    def run(self, duration_s, c_rate, dt_s=10.0):
        """The error and σ of the first cell at each sample. `c_rate` may be a function of time."""
        rows = []
        for _ in range(round(duration_s / dt_s)):
            now_c = c_rate(self.time_s + dt_s / 2) if callable(c_rate) else c_rate
            self.filter.step(*self.read(dt_s, now_c))
            rows.append((self.error, self.sigma))
        return np.transpose(rows)

    def restart(self, reported_s):
        saved = json.loads(json.dumps(self.filter.save()))
        self.filter = AugmentedSettings().create(self.cell, len(self.truth))
        self.filter.restore(saved)
        self.filter.skip(reported_s)

    def learned(self, name):
        return self.filter.extras()[name][0]

    @property
    def error(self):
        return self.filter.state[0, 0] - self.truth[0, 0]

    @property
    def sigma(self):
        return self.filter.covariance[0, 0, 0] ** 0.5


def pulses(time_s):
    return (-1.2, -0.2, -0.7, 0.3)[int(time_s // 20) % 4]

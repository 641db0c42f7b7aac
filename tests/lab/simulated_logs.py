"""Simulated logs of cells whose parameters are known."""

from dataclasses import replace

import numpy as np

from bmsd.cell.instant_hysteresis import model_of
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Branch, Cell, Ocv, Resistance
from bmsd.cell.thermal import Thermal
from bmsd.logs.log import Log

SOC = np.linspace(-0.05, 1, 106)
# Neither its curve nor its time constants are among those that the fit starts from.
KNOWN = Cell(
    name="known",
    chemistry="nmc",
    capacity_ah=5.0,
    min_v=2.8,
    max_v=4.2,
    thermal=Thermal(heat_capacity_j_per_k=90, resistance_k_per_w=8),
    ocv=Ocv(
        soc=SOC.tolist(),
        voltage_v=(
            3.45
            + 0.6 * SOC
            + 0.13 * SOC**2
            - 0.5 * np.exp(-SOC / 0.06)
            + 0.015 * np.sin(12.6 * SOC)
        ).tolist(),
        v_per_k=[3e-4] * len(SOC),
        hysteresis_v=[0.014] * len(SOC),
        hysteresis_soc=0.04,
    ),
    resistance=Resistance(
        soc=(0.0, 0.4),
        activation_k=3000,
        branches=(
            Branch(time_constant_s=0, activation_k=1500, ohm=((0.016, 0.012),)),
            Branch(time_constant_s=0, knee_a=2, activation_k=5000, ohm=((0.006, 0.006),)),
            Branch(time_constant_s=15, ohm=((0.008, 0.005),)),
            Branch(time_constant_s=200, depletion_soc_per_a=0.003, ohm=((0.008, 0.006),)),
        ),
    ),
)


class Bench:
    """A cell in a chamber, starting full unless told otherwise. Its steps chain."""

    def __init__(self, cell=KNOWN, air_c=25.0, soc=1.0, dt_s=2.0, seed=0):
        self.cell, self.model, self.air_c, self.dt_s = cell, model_of(cell), air_c, dt_s
        self.random = np.random.default_rng(seed)
        self.state = self.model.rest_state(np.array(soc))
        self.state[self.model.state_names.index("hysteresis") :] = 1.0 if soc > 0.5 else -1.0
        self.socs, self.ocv_v = [soc], EscModel(cell).ocv_v
        self.rows = [(0.0, 0.0, float(self.model.measure(self.state, Drive(0, 0, air_c))), air_c)]

    def _voltage_v(self, current_a):
        drive = Drive(self.dt_s, current_a, self.rows[-1][3])
        state = self.model.propagate(self.state, drive)
        return float(self.model.measure(state, drive)), state

    def _step(self, c_rate):
        current_a, (time_s, _, _, cell_c) = c_rate * self.cell.capacity_ah, self.rows[-1]
        voltage_v, self.state = self._voltage_v(current_a)
        loss_w = current_a * (voltage_v - float(self.ocv_v(self.state[0], cell_c)))
        cell_c = self.cell.thermal.step(cell_c, self.air_c, loss_w, self.dt_s)
        self.rows.append((time_s + self.dt_s, current_a, voltage_v, cell_c))
        self.socs.append(self.state[0])

    def rest(self, duration_s):
        for _ in range(int(duration_s / self.dt_s)):
            self._step(0.0)
        return self

    def steady(self, c_rate, to_soc):
        while (to_soc - self.state[0]) * c_rate > 0:
            self._step(c_rate)
        return self

    def drive(self, to_soc, mean_c=-0.7):
        while self.state[0] > to_soc:
            c_rate = mean_c * self.random.uniform(-1, 3) * min(1, 0.1 + 8 * (1 - self.state[0]))
            for _ in range(self.random.choice([1, 2, 4, 10, 30])):
                self._step(min(c_rate, 0) if self.state[0] > 0.9 else c_rate)
        return self

    def charge(self, c_rate=0.5):
        """Constant current, then constant voltage down to C/50."""
        while c_rate > 0.02:
            if self._voltage_v(c_rate * self.cell.capacity_ah)[0] > self.cell.max_v:
                c_rate *= 0.98
            else:
                self._step(c_rate)
        return self

    def log(self, name="simulated", series=1, parallel=1, offset_a=0.0, has_temperature=True):
        time_s, current_a, voltage_v, cell_c = np.array(self.rows).T
        noise = self.random.standard_normal((2, len(time_s)))
        return Log(
            name=name,
            time_s=time_s,
            current_a=parallel * (current_a + 0.0005 * self.cell.capacity_ah * noise[0]) + offset_a,
            voltage_v=series * (voltage_v + 0.001 * noise[1]),
            temperature_c=cell_c if has_temperature else None,
            after_gap=np.zeros(len(time_s), bool),
            temperature_kind="cell" if has_temperature else None,
        )


def without(log, missing):
    """The log of a logger that missed some samples."""
    columns = {
        key: value[~missing]
        for key, value in vars(log).items()
        if np.ndim(value) and key != "notes"
    }
    return replace(log, **columns | {"after_gap": np.roll(missing, 1)[~missing]})


def write_csv(log, path):
    columns = np.column_stack([log.time_s, log.current_a, log.voltage_v, log.temperature_c])
    np.savetxt(
        path, columns, "%.5f", ",", header="time_s,current_a,voltage_v,temperature_c", comments=""
    )
    return path

"""An equivalent circuit from an impedance sweep: L, R0, two RC pairs and a Warburg element.

The circuit is that of Wang, Shen, Wang, Alsaadi and Alharbi, "State-of-Charge Estimation for
Li-ion Batteries With Uncertain Parameters and Uncorrelated/Correlated Noises" (2021).
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import least_squares, nnls

from bmsd.cell.file import load_cell
from bmsd.cell.interface import Array
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import REFERENCE_C, Branch, Cell, Resistance
from bmsd.errors import UserError
from bmsd.lab.sweep import Sweep

WARBURG_SHARES = 8 / ((2 * np.arange(1, 6) - 1) * np.pi) ** 2
"""Of the element's resistance, in each of the five pairs that stand for it."""
MIN_POINTS = 12
UNITS = {
    "L (nH)": 1e9,
    "R0 (mΩ)": 1e3,
    "R1 (mΩ)": 1e3,
    "C1 (F)": 1,
    "R2 (mΩ)": 1e3,
    "C2 (F)": 1,
    "Warburg R (mΩ)": 1e3,
    "Warburg C (F)": 1,
}
"""A label and a scale for each part of a `Circuit`."""
_SMALLEST_OHM = 1e-7


class Circuit(NamedTuple):
    l_h: float
    r0_ohm: float
    r1_ohm: float
    c1_f: float
    r2_ohm: float
    c2_f: float
    warburg_ohm: float
    warburg_f: float

    def figures(self) -> list[str]:
        """Each part in its `UNITS`, to three digits."""
        scaled = (part * scale for part, scale in zip(self, UNITS.values(), strict=True))
        return [f"{float(f'{value:.3g}'):g}" for value in scaled]

    def pairs(self) -> tuple[Array, Array]:
        """Resistances and time constants of the seven RC pairs."""
        ohm = np.array([self.r1_ohm, self.r2_ohm, *(WARBURG_SHARES * self.warburg_ohm)])
        return ohm, ohm * [self.c1_f, self.c2_f, *[self.warburg_f] * len(WARBURG_SHARES)]

    def impedance_ohm(self, frequency_hz: Array) -> NDArray[np.complex128]:
        s = 2j * np.pi * frequency_hz
        ohm, tau_s = self.pairs()
        return np.asarray(s * self.l_h + self.r0_ohm + (ohm / (1 + np.outer(s, tau_s))).sum(axis=1))


def rms_error_ohm(circuit: Circuit, sweep: Sweep) -> float:
    error = circuit.impedance_ohm(sweep.frequency_hz) - sweep.impedance_ohm
    return float(np.sqrt(np.mean(np.abs(error) ** 2)))


def fit_circuit(sweep: Sweep) -> Circuit:
    """Least squares on every point of the sweep, each weighted by its own magnitude."""
    if len(np.unique(sweep.frequency_hz)) < MIN_POINTS or (sweep.impedance_ohm.real <= 0).any():
        raise UserError(
            f"{sweep.name}: the circuit needs at least {MIN_POINTS} frequencies, "
            "each with a positive real part; use a whole sweep"
        )
    s = 2j * np.pi * sweep.frequency_hz
    weight = 1 / np.abs(sweep.impedance_ohm)
    wanted = _stack(sweep.impedance_ohm * weight)

    # Given the three time constants, the impedance is linear in L and the resistances.
    def solve(log_tau: Array) -> tuple[Array, Array]:
        first, second, warburg = np.exp(log_tau)
        diffusion = (WARBURG_SHARES / (1 + np.outer(s, warburg * WARBURG_SHARES))).sum(axis=1)
        parts = [s, np.ones_like(s), 1 / (1 + s * first), 1 / (1 + s * second), diffusion]
        design = _stack(np.column_stack(parts) * weight[:, None])
        values = nnls(design, wanted)[0]
        return values, design @ values - wanted

    fastest, slowest = -np.log(np.abs(s).max()), -np.log(np.abs(s).min())
    grid = np.linspace(fastest, slowest + np.log(300), 12)
    starts = sorted(
        map(np.array, itertools.combinations(grid, 3)), key=lambda at: np.sum(solve(at)[1] ** 2)
    )
    bounds = (grid[0] - 2, grid[-1] + 2)
    fits = [least_squares(lambda at: solve(at)[1], start, bounds=bounds) for start in starts[:4]]
    log_tau = min(fits, key=lambda fit: fit.cost).x
    log_tau[:2].sort()
    l_h, *ohms = solve(log_tau)[0].tolist()
    r0, r1, r2, warburg = (max(ohm, _SMALLEST_OHM) for ohm in ohms)
    tau1, tau2, warburg_tau = np.exp(log_tau).tolist()
    return Circuit(l_h, r0, r1, tau1 / r1, r2, tau2 / r2, warburg, warburg_tau / warburg)


def _stack(values: NDArray[np.complex128]) -> Array:
    return np.concatenate([values.real, values.imag])


def impedance_cell(base: Cell, sweeps: Sequence[Sweep]) -> Cell:
    """`base` with the circuit of the sweep nearest half charge in place of its resistances.

    Its states are the SOC, seven RC pairs, and a hysteresis state that has no effect. A sweep is
    taken to be at 25 °C, and the inductance, which a sample cannot see, is left out.
    """
    model = EscModel(base)
    socs = [float(model.soc_at(sweep.voltage_v, REFERENCE_C)) for sweep in sweeps]
    soc, sweep = min(zip(socs, sweeps, strict=True), key=lambda pair: abs(pair[0] - 0.5))
    if not base.min_v <= sweep.voltage_v <= base.max_v:
        raise UserError(
            f"{sweep.name}: taken at {sweep.voltage_v:g} V, outside the {base.min_v:g} to "
            f"{base.max_v:g} V of {base.name}; use a sweep of that cell"
        )
    # At millihertz the sweep moves the SOC. The OCV curve has that part already.
    slope_v = float(model.ocv_and_slope(soc, REFERENCE_C)[1])
    storage_ohm = slope_v / (3600 * base.capacity_ah * 2j * np.pi * sweep.frequency_hz)
    circuit = fit_circuit(replace(sweep, impedance_ohm=sweep.impedance_ohm - storage_ohm))
    parts = [(circuit.r0_ohm, 0.0), *zip(*circuit.pairs(), strict=True)]
    resistance = Resistance(
        activation_k=base.resistance.activation_k,
        growth=base.resistance.growth,
        branches=tuple(Branch(time_constant_s=tau_s, ohm=((ohm,),)) for ohm, tau_s in parts),
    )
    ocv = base.ocv.model_copy(update={"hysteresis_v": ()})
    # The base's error levels were learned for its own, far richer, tables.
    noise = load_cell(base.chemistry, base.capacity_ah).noise
    return base.model_copy(update={"resistance": resistance, "ocv": ocv, "noise": noise})

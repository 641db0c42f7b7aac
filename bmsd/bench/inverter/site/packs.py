"""Three unequal LFP packs on one bus bar, each with a BMS. Arrays are (pack, cell)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

SERIES = 16
NAMEPLATES_AH = (100.0, 100.0, 200.0)
RUNAWAY = (0, 6)
"""This cell is smaller and fuller than its neighbours, and keeps more of its charge."""

_HEALTH = np.array([[0.97], [0.85], [1.0]])
_CABLES_OHM = np.array([0.002, 0.012, 0.005])
_OHM_AH = np.array([[0.05], [0.08], [0.06]])
_POLARISATION_OHM_AH, _POLARISATION_S = 0.06, 120.0
# The particles' surface runs ahead of their bulk by this many seconds of the current.
_LEAD_S, _DIFFUSION_S = 150.0, 400.0
_HYSTERESIS_V, _HYSTERESIS_SOC = 0.014, 0.04
_BALANCER_A, _BALANCER_FROM_V, _BALANCER_SPREAD_V = 0.1, 3.42, 0.03
_LEAK_PER_S = 0.02 / (30 * 86_400)
_GAINS = np.array([1.02, 0.97, 1.01])
_OFFSETS_A = np.array([0.15, -0.2, 0.3])
_DEAD_BAND_A = 0.4


class Reading(NamedTuple):
    current_a: float
    voltage_v: float
    temperature_c: float
    cells_v: tuple[float, ...]
    allows_charge: bool


def rest_v(soc: Floats) -> Floats:
    """2.5 V when empty, plateaus at 3.29 and 3.33 V, and 3.65 V when full."""
    steps = 0.02 * np.tanh((soc - 0.63) / 0.04) + 0.04 * np.tanh((soc - 0.2) / 0.08)
    empty = 0.3 * np.exp(-soc / 0.035) + 0.4 * np.exp(-soc / 0.012)
    full = 0.03 * np.exp((soc - 1) / 0.02) + 0.28 * np.exp((soc - 1) / 0.005)
    return 3.262 + 0.02 * soc + steps - empty + full - 0.002


class Packs:
    def __init__(self, rng: np.random.Generator, soc: float) -> None:
        shape = len(NAMEPLATES_AH), SERIES
        self._rng = rng
        self._capacities_ah = (
            _HEALTH * np.array(NAMEPLATES_AH)[:, None] * rng.normal(1, 0.01, shape)
        )
        self._capacities_ah[RUNAWAY] *= 0.96
        room_ah = (1 - soc) * self._capacities_ah.min(axis=1, keepdims=True)
        self._socs = 1 - room_ah / self._capacities_ah - rng.uniform(0, 0.004, shape)
        self._socs[RUNAWAY[0]] -= 0.03
        self._socs[RUNAWAY] += 0.03
        self._leaks_per_s = _LEAK_PER_S * rng.uniform(0.9, 1.1, shape)
        self._leaks_per_s[RUNAWAY] /= 4
        self._unlike = rng.normal(1, 0.05, shape)
        self._cell_errors_v = rng.normal(0, 0.0015, shape)
        self._lead, self._polarisation_v, self._hysteresis = (np.zeros(shape) for _ in range(3))
        self.cells_v = rest_v(self._socs)
        self.currents_a = np.zeros(shape[0])
        self.temperatures_c = np.full(shape[0], 20.0)
        self.takes_charge = np.ones(shape[0], dtype=bool)
        """Each BMS's charge switch. No trip opens it: bmsd must do without them."""

    @property
    def socs(self) -> Floats:
        """Each pack is empty when its first cell is, and full when its first cell is."""
        held_ah, usable_ah = self._held_and_usable_ah()
        return held_ah / usable_ah

    @property
    def soc(self) -> float:
        held_ah, usable_ah = self._held_and_usable_ah()
        return float(held_ah.sum() / usable_ah.sum())

    def step(self, least_a: float, most_a: float, limit_v: float, dt_s: float) -> float:
        """The bus bar rises to `limit_v`, with a current between the two bounds; returns it."""
        slowness = np.exp((25 - self.temperatures_c[:, None]) / 30) * self._unlike
        capacities_ah = self._capacities_ah
        lead_kept = np.exp(-dt_s / (_DIFFUSION_S * slowness))
        polarisation_kept = np.exp(-dt_s / _POLARISATION_S)
        soc_per_a = dt_s / 3600 / capacities_ah
        lead_per_a = (1 - lead_kept) * _LEAD_S * slowness / 3600 / capacities_ah
        polarisation_ohm = (1 - polarisation_kept) * _POLARISATION_OHM_AH * slowness / capacities_ah
        ohm = _OHM_AH * slowness / capacities_ah + polarisation_ohm
        kept_v = self._polarisation_v * polarisation_kept + _HYSTERESIS_V * self._hysteresis
        surface, surface_per_a = self._socs + self._lead * lead_kept, soc_per_a + lead_per_a

        def cells_v(currents_a: Floats) -> Floats:
            through_a = currents_a[:, None]
            total_v: Floats = rest_v(surface + through_a * surface_per_a) + kept_v + through_a * ohm
            return total_v

        # Newton's method, since the curve is steep at its ends.
        currents_a = self.currents_a
        for _ in range(20):
            packs_v = cells_v(currents_a).sum(axis=1)
            packs_ohm = (cells_v(currents_a + 0.01).sum(axis=1) - packs_v) / 0.01
            sources_v, siemens = packs_v - packs_ohm * currents_a, 1 / (packs_ohm + _CABLES_OHM)
            solved_a = _share(sources_v, siemens, least_a, most_a, limit_v)
            if (blocked := (solved_a > 0) & ~self.takes_charge).any():
                solved_a = _share(sources_v, siemens * ~blocked, least_a, most_a, limit_v)
            change_a, currents_a = abs(solved_a - currents_a).max(), solved_a
            if change_a < 0.3:
                break

        self.currents_a, self.cells_v = currents_a, cells_v(currents_a)
        through_a = currents_a[:, None]
        moved = through_a * soc_per_a
        self._lead = self._lead * lead_kept + through_a * lead_per_a
        self._polarisation_v = self._polarisation_v * polarisation_kept
        self._polarisation_v += through_a * polarisation_ohm
        self._hysteresis = np.clip(self._hysteresis + 2 * moved / _HYSTERESIS_SOC, -1, 1)
        lowest_v = self.cells_v.min(axis=1, keepdims=True)
        bleeds = self.cells_v > np.maximum(lowest_v + _BALANCER_SPREAD_V, _BALANCER_FROM_V)
        self._socs += moved - bleeds * _BALANCER_A * soc_per_a - self._leaks_per_s * dt_s
        return float(currents_a.sum())

    def read(self) -> list[Reading]:
        """What each BMS reports."""
        currents_a = self.currents_a * _GAINS + _OFFSETS_A + self._rng.normal(0, 0.05, len(_GAINS))
        currents_a[abs(currents_a) < _DEAD_BAND_A] = 0
        noise_v = self._rng.normal(0, 0.0007, self.cells_v.shape)
        cells_v = np.round(self.cells_v + self._cell_errors_v + noise_v, 3)
        return [
            Reading(round(current_a, 2), sum(cells), round(temperature_c, 1), tuple(cells), allows)
            for current_a, temperature_c, cells, allows in zip(
                currents_a.tolist(),
                self.temperatures_c.tolist(),
                cells_v.tolist(),
                self.takes_charge.tolist(),
                strict=True,
            )
        ]

    def _held_and_usable_ah(self) -> tuple[Floats, Floats]:
        held_ah = (self._socs * self._capacities_ah).min(axis=1)
        return held_ah, held_ah + ((1 - self._socs) * self._capacities_ah).min(axis=1)


def _share(
    sources_v: Floats, siemens: Floats, least_a: float, most_a: float, limit_v: float
) -> Floats:
    total_a = min(max(float((limit_v - sources_v) @ siemens), least_a), most_a)
    bus_v = (total_a + sources_v @ siemens) / siemens.sum()
    currents_a: Floats = (bus_v - sources_v) * siemens
    return currents_a

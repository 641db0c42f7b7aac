"""The enhanced self-correcting (ESC) cell model.

    voltage = OCV + hysteresis·h + Σ resistance·(current through that resistor)

The states are SOC, the current through the resistor of each RC branch, and h, which moves toward
+1 while charging. As in Wadi, Abdel-Hafez, Hashim and Hussein's invariant EKF paper, but with any
number of branches, and with parameters that vary with SOC and temperature.

Parameters are read at the SOC of the particles' surface, which runs ahead of the mean under load.
That is what makes the voltage collapse early near empty and in the cold.

Under the paper's exponential law, a load that often reverses pulls h toward 0. LFP cells stay on
the side of their net charge, so they have a linear law that stops at ±1.
"""

import math
from bisect import bisect_left
from functools import lru_cache
from operator import mul

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.parameters import Cell
from bmsd.cell.tables import Tables, depletion_factor, distinct

STEPS_PER_K = 10
"""Parameters are worked out, and kept, for each tenth of a kelvin."""
MONTH_S = 30 * 86400


class EscModel:
    """Implements `Model` for one cell. Arrays that come from a cache are read-only."""

    def __init__(self, cell: Cell) -> None:
        self.cell = cell
        branches = cell.resistance.branches
        branch_s = np.array([branch.time_constant_s for branch in branches])
        lagging, instant = np.flatnonzero(branch_s), np.flatnonzero(branch_s == 0)
        self.time_constants_s: Array = branch_s[lagging]
        self._lags_s: list[float] = self.time_constants_s.tolist()
        names = (f"rc{number}_a" for number in range(1, len(lagging) + 1))
        self.state_names: tuple[str, ...] = ("soc", *names, "hysteresis")
        self._size = len(self.state_names)
        # Columns line up with the states, and the branches without a state follow them.
        self._order = np.array([0, *(lagging + 2), 1, *(instant + 2)])
        self._knees_a = [branches[index].knee_a for index in instant]
        self._bent = [
            (column, knee_a)
            for column, index in enumerate(lagging, 1)
            if (knee_a := branches[index].knee_a)
        ]
        self._depletion = np.array([0, *(branches[i].depletion_soc_per_a for i in lagging), 0.0])
        self._diffusion_k = cell.resistance.diffusion_k
        self._tables = Tables(cell)
        self._segment_of = self._tables.soc.searchsorted
        self._segment_ends: list[float] = self._tables.soc.tolist()
        self._soc_per_as = 1 / (3600 * cell.capacity_ah)
        self._leak_per_s = cell.self_discharge_per_month / MONTH_S
        self._hysteresis_soc = cell.ocv.hysteresis_soc
        self._is_linear = cell.ocv.hysteresis_law == "linear"
        self._at_temperature = lru_cache(64)(self._make_tables)
        self._last_step: tuple[Drive | None, tuple[Array, Array]] = (None, (np.empty(0),) * 2)

    def rest_state(self, soc: Array) -> Array:
        state = np.zeros((*np.shape(soc), self._size))
        state[..., 0] = soc
        return state

    def step_terms(self, drive: Drive) -> tuple[Array, Array]:
        """(n,) each: the next state is `limit(decay * state + push)`, exactly, for any step."""
        last_drive, terms = self._last_step
        if drive is last_drive:
            return terms
        dt_s, current_a, _ = drive
        moved_soc = current_a * dt_s * self._soc_per_as
        decays, pushes = [1.0], [moved_soc - self._leak_per_s * dt_s]
        for lag_s in self._lags_s:
            rise = -math.expm1(-dt_s / lag_s)
            decays.append(1 - rise)
            pushes.append(rise * current_a)
        if self._is_linear:
            kept, pushed = 1.0, moved_soc / self._hysteresis_soc
        else:
            kept = math.exp(-abs(moved_soc) / self._hysteresis_soc)
            pushed = math.copysign(1 - kept, current_a)
        decay, push = np.array([*decays, kept]), np.array([*pushes, pushed])
        decay.setflags(write=False)
        push.setflags(write=False)
        self._last_step = drive, (decay, push)
        return decay, push

    def propagate(self, state: Array, drive: Drive) -> Array:
        decay, push = self.step_terms(drive)
        return self.limit(state * decay + push)

    def limit(self, state: Array) -> Array:
        """Stops linear hysteresis at either side, in place."""
        if self._is_linear:
            state[..., -1] = np.minimum(np.maximum(state[..., -1], -1.0), 1.0)
        return state

    def transition(self, drive: Drive) -> Array:
        decay, push = self.step_terms(drive)
        if self._is_linear:
            # h forgets nothing between the sides and everything at them: this is the average.
            decay = decay.copy()
            decay[-1] = math.exp(-abs(push[-1]))
        return decay

    def measure(self, state: Array, drive: Drive) -> Array:
        segments, to_surface = self._at_temperature(round(drive.temperature_c * STEPS_PER_K))
        values, _ = self._read(segments, state @ to_surface)
        voltage_v: Array = np.vecdot(values, self._inputs(state, drive.current_a))
        return voltage_v

    def measure_one(self, state: list[float], drive: Drive) -> float:
        """`measure` for one state. A processor just woken takes far longer over NumPy's calls."""
        _, current_a, temperature_c = drive
        segments, to_surface = self._at_temperature(round(temperature_c * STEPS_PER_K))
        soc = sum(map(mul, state, to_surface.tolist()))
        levels, slopes = segments[:, bisect_left(self._segment_ends, soc)].tolist()
        inputs = [1.0, *state[1:], *self._instant_inputs(current_a)]
        for column, knee_a in self._bent:
            inputs[column] = knee_a * math.asinh(state[column] / knee_a)
        voltage_v: float = sum(map(mul, levels, inputs)) + soc * sum(map(mul, slopes, inputs))
        return voltage_v

    def linearise(self, state: Array, drive: Drive) -> tuple[Array, Array]:
        segments, to_surface = self._at_temperature(round(drive.temperature_c * STEPS_PER_K))
        values, slopes = self._read(segments, state @ to_surface)
        inputs = self._inputs(state, drive.current_a)
        voltage_v = np.vecdot(values, inputs)
        values[..., 0] = 0.0
        for column, knee_a in self._bent:
            values[..., column] *= knee_a / np.hypot(knee_a, state[..., column])
        jacobian = np.vecdot(slopes, inputs)[..., None] * to_surface
        jacobian += values[..., : self._size]
        return voltage_v, jacobian

    def elements(self, state: Array, drive: Drive) -> tuple[Array, Array]:
        """The tables' values and what multiplies each, (..., columns): they sum to the voltage.

        The columns follow the states, with the OCV in SOC's place; the instant branches come last.
        """
        segments, to_surface = self._at_temperature(round(drive.temperature_c * STEPS_PER_K))
        return self._read(segments, state @ to_surface)[0], self._inputs(state, drive.current_a)

    def to_surface(self, temperature_c: float) -> Array:
        """(n,): `state @ to_surface` is the SOC at which the tables are read."""
        return self._at_temperature(round(temperature_c * STEPS_PER_K))[1]

    def ocv_v(self, soc: Array | float, temperature_c: float) -> Array:
        return self._look_up(np.asarray(soc), temperature_c)[0][..., 0]

    def ocv_and_slope(self, soc: Array | float, temperature_c: float) -> tuple[Array, Array]:
        values, slopes = self._look_up(np.asarray(soc), temperature_c)
        return values[..., 0], slopes[..., 0]

    def hysteresis_v(self, soc: Array | float, temperature_c: float) -> Array:
        """How far the voltage at rest lies above the OCV after a long charge."""
        return self._look_up(np.asarray(soc), temperature_c)[0][..., self._size - 1]

    def soc_at(self, voltage_v: Array | float, temperature_c: float) -> Array:
        """The SOC, from 0 to 1, whose OCV is nearest to this voltage."""
        soc = distinct(np.clip([0, *self._tables.soc, 1], 0, 1))
        return np.asarray(np.interp(voltage_v, self.ocv_v(soc, temperature_c), soc))

    def resistance_ohm(self, soc: Array | float, temperature_c: float, horizon_s: float) -> Array:
        """Overpotential over current, `horizon_s` into a 1 C discharge from rest."""
        current_a = -self.cell.capacity_ah
        state = self.rest_state(np.asarray(soc))
        state[..., 1:-1] = current_a * -np.expm1(-horizon_s / self.time_constants_s)
        loaded_v = self.measure(state, Drive(0.0, current_a, temperature_c))
        return (loaded_v - self.ocv_v(soc, temperature_c)) / current_a

    def _look_up(self, soc: Array, temperature_c: float) -> tuple[Array, Array]:
        return self._read(self._at_temperature(round(temperature_c * STEPS_PER_K))[0], soc)

    def _read(self, segments: Array, soc: Array) -> tuple[Array, Array]:
        """The value and the slope of every column."""
        rows = segments.take(self._segment_of(soc), 1)
        slopes = rows[1]
        return rows[0] + slopes * soc[..., None], slopes

    def _inputs(self, state: Array, current_a: float) -> Array:
        """What each column is multiplied by."""
        inputs = np.empty((*state.shape[:-1], len(self._order)))
        inputs[..., : self._size] = state
        inputs[..., 0] = 1.0
        for column, input_a in enumerate(self._instant_inputs(current_a), self._size):
            inputs[..., column] = input_a
        for column, knee_a in self._bent:
            inputs[..., column] = knee_a * np.arcsinh(state[..., column] / knee_a)
        return inputs

    def _instant_inputs(self, current_a: float) -> list[float]:
        return [
            knee_a * math.asinh(current_a / knee_a) if knee_a else current_a
            for knee_a in self._knees_a
        ]

    def _make_tables(self, temperature_steps: int) -> tuple[Array, Array]:
        """The segments, and the weights that turn a state into the surface's SOC."""
        temperature_c = temperature_steps / STEPS_PER_K
        segments = self._tables.segments(temperature_c)[..., self._order]
        to_surface = self._depletion * depletion_factor(temperature_c, self._diffusion_k)
        to_surface[0] = 1.0
        return np.ascontiguousarray(segments.swapaxes(0, 1)), to_surface

"""Training data: stretches of the recordings, and simulated rests and slow currents."""

from collections.abc import Sequence
from itertools import cycle, islice, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.filters.network import STEP_S, TAPS, scaled_voltage
from bmsd.lab.referenced import Referenced
from bmsd.lab.train.optimise import Runs

TRAINED_STEPS = 1800
HELD_OUT_STEPS = 300
"""After each trained stretch: a seventh of the data, in whole blocks and in order."""
SHORTEST_STEPS = 200
FEWEST_STRETCHES, MOST_STRETCHES = 20, 40
SIMULATED_C_RATES = (0.0, 0.1, -0.1, 0.5, -0.5, 1.0)
SIMULATED_SOCS = np.array([0.12, 0.37, 0.62, 0.87])
SIMULATED_WEIGHT = 0.3
_SIMULATED_STEP_S = 10.0


class Disturbance(NamedTuple):
    start_sigma: float
    offset_sigma_c: float


DISTURBANCES = (Disturbance(0.002, 0.004), Disturbance(0.02, 0.01))
"""A network is trained with each. The second leans on the voltage, which corrects a wrong start
in a warm NMC cell, but does harm in the cold and on LFP's plateau."""


class Stretch(NamedTuple):
    """One value for each step of the network."""

    c_rate: Array
    voltage_v: Array
    soc: Array
    weight: float = 1.0


def is_held_out(steps: int) -> Array:
    return np.asarray(np.arange(steps) % (TRAINED_STEPS + HELD_OUT_STEPS) >= TRAINED_STEPS)


def trained_stretches(log: Referenced, capacity_ah: float) -> list[Stretch]:
    starts = range(0, len(log.soc) - SHORTEST_STEPS, TRAINED_STEPS + HELD_OUT_STEPS)
    parts = (log.part(slice(start, start + TRAINED_STEPS)) for start in starts)
    return [Stretch(part.current_a / capacity_ah, part.voltage_v, part.soc) for part in parts]


def simulated_stretches(model: EscModel, temperature_c: float) -> list[Stretch]:
    """Drive cycles hold no long rest and no slow charge, where a network would drift unchecked."""
    cell = model.cell
    coarse_s = np.arange(0, TRAINED_STEPS * STEP_S + 1, _SIMULATED_STEP_S)
    time_s = np.arange(TRAINED_STEPS) * STEP_S
    stretches = []
    for c_rate in SIMULATED_C_RATES:
        drive = Drive(_SIMULATED_STEP_S, c_rate * cell.capacity_ah, temperature_c)
        states = [model.rest_state(SIMULATED_SOCS)]
        for _ in coarse_s[1:]:
            states.append(model.propagate(states[-1], drive))
        voltages_v = model.measure(np.array(states), drive).T
        for start_soc, coarse_v in zip(SIMULATED_SOCS, voltages_v, strict=True):
            voltage_v = np.interp(time_s, coarse_s, coarse_v)
            soc = start_soc + c_rate * time_s / 3600
            possible = (soc > 0) & (soc < 1) & (voltage_v > cell.min_v) & (voltage_v < cell.max_v)
            steps = int(np.cumprod(possible).sum())
            if steps >= SHORTEST_STEPS:
                current = np.full(steps, c_rate)
                stretches.append(Stretch(current, voltage_v[:steps], soc[:steps], SIMULATED_WEIGHT))
    return stretches


def draw(logs: Sequence[Sequence[Stretch]], random: np.random.Generator) -> list[Stretch]:
    """From each log in turn, so that a slow test of days cannot crowd out the drive cycles.

    The number is bounded, and so is the work: a sample of many, or repeats of few.
    """
    shuffled = [[log[index] for index in random.permutation(len(log)).tolist()] for log in logs]
    in_turn = [each for turn in zip_longest(*shuffled) for each in turn if each is not None]
    count = min(max(len(in_turn), FEWEST_STRETCHES), MOST_STRETCHES)
    return list(islice(cycle(in_turn), count))


def side_by_side(stretches: Sequence[Stretch], voltage_range_v: tuple[float, float]) -> Runs:
    steps = max(len(stretch.soc) for stretch in stretches)

    def padded(rows: list[Array]) -> Array:
        return np.column_stack([np.pad(row, (0, steps - len(row)), "edge") for row in rows])

    def taps(values: Array) -> Array:
        earlier = np.pad(values, ((TAPS - 1, 0), (0, 0)), "edge")
        return sliding_window_view(earlier, TAPS, axis=0)[1:, :, ::-1]

    c_rate = padded([each.c_rate for each in stretches])
    voltage = scaled_voltage(padded([each.voltage_v for each in stretches]), voltage_range_v)
    soc = padded([each.soc for each in stretches])
    weights = [each.weight * (np.arange(1, steps) < len(each.soc)) for each in stretches]
    return Runs(np.dstack([taps(c_rate), taps(voltage)]), soc[1:], np.column_stack(weights), soc[0])


def disturb(runs: Runs, disturbance: Disturbance, random: np.random.Generator) -> Runs:
    """Each run twice, with opposite errors of start and of current sensor.

    On exact data the best network is a coulomb counter. The errors teach it to read the voltage.
    """
    errors = random.standard_normal((2, len(runs.start_soc))) * np.array(disturbance)[:, None]
    start_error, offset_c = np.hstack([errors, -errors])
    sensed, soc, weight, start_soc = (np.hstack([values, values]) for values in runs)
    sensed[..., :TAPS] += offset_c[:, None]
    return Runs(sensed, soc, weight, start_soc + start_error)

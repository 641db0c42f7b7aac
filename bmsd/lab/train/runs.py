"""Training data: stretches of the recordings, and simulated loads."""

from collections.abc import Sequence
from itertools import cycle, islice, product, zip_longest
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.filters.learned.network import STEP_S, TAPS, scaled_voltage
from bmsd.lab.referenced import Referenced
from bmsd.lab.train.optimise import Runs

TRAINED_STEPS = 1800
HELD_OUT_STEPS = 300
"""After each trained stretch: a seventh of the data, in whole blocks and in order."""
SHORTEST_STEPS = 200
FEWEST_STRETCHES, MOST_STRETCHES = 20, 40
STEADY_C_RATES = (0.0, 0.1, -0.1, 0.5, -0.5, 1.0)
STEADY_SOCS = (0.12, 0.37, 0.62, 0.87)
RANDOM_LOADS = 24
PACES_S = (2.0, 60.0)
"""The range of a random load's mean time between changes."""
SIMULATED_WEIGHT = 0.5
_GIVING_WAY = (1.0, 0.5, 0.25, 0.0)
START_SIGMA, OFFSET_SIGMA_C = 0.003, 0.007
VOLTAGE_SIGMA = 0.01
"""In the network's units: about 8 mV."""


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


def simulated_stretches(
    model: EscModel, temperature_c: float, peak_c: float, random: np.random.Generator
) -> list[Stretch]:
    """Rests, slow charges and random loads, on which a network would otherwise drift unchecked.

    Five units that see one drive cycle learn its rhythm, and are points out on any other.
    """
    steady = [np.full(TRAINED_STEPS, c_rate) for c_rate in STEADY_C_RATES]
    cases = list(product(steady, STEADY_SOCS))
    cases += [(random_load(peak_c, random), soc) for soc in np.linspace(0.1, 0.99, RANDOM_LOADS)]
    stretches = (simulate(model, load, soc, temperature_c) for load, soc in cases)
    return [each for each in stretches if len(each.soc) >= SHORTEST_STEPS]


def random_load(peak_c: float, random: np.random.Generator) -> Array:
    """C-rates: pauses, charges and discharges up to `peak_c`, with a pace and size of its own."""
    steps, pace_s = TRAINED_STEPS, np.exp(random.uniform(*np.log(PACES_S)))
    held = np.cumsum(random.random(steps) < STEP_S / pace_s)
    sizes = random.uniform(0.3, 1) * peak_c * random.random(steps + 1) ** 2
    levels = sizes * random.choice((-1, 0, 0.6), steps + 1, p=(0.55, 0.2, 0.25))
    return np.asarray(levels[held])


def simulate(model: EscModel, c_rates: Array, soc: float, temperature_c: float) -> Stretch:
    """Until the cell is full or empty. The load gives way at the voltage limits."""
    cell, state, rows = model.cell, model.rest_state(np.array(soc)), []
    for wanted_c in c_rates.tolist():
        for share in _GIVING_WAY:
            drive = Drive(STEP_S, share * wanted_c * cell.capacity_ah, temperature_c)
            reached = model.propagate(state, drive)
            voltage_v = float(model.measure(reached, drive))
            if cell.min_v < voltage_v < cell.max_v:
                break
        state = reached
        rows.append((share * wanted_c, voltage_v, state[0]))
        if not 0 <= state[0] <= 1:
            break
    c_rate, voltages_v, socs = np.transpose(rows)
    return Stretch(c_rate, voltages_v, socs, SIMULATED_WEIGHT)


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


def disturb(runs: Runs, random: np.random.Generator) -> Runs:
    """Each run twice, with opposite errors of the start and of both sensors.

    On exact data the best network is a coulomb counter. The errors teach it to read the voltage,
    but not so closely that a few millivolts on LFP's plateau lead it astray.
    """
    sigmas = np.array([[START_SIGMA], [OFFSET_SIGMA_C], [VOLTAGE_SIGMA]])
    errors = sigmas * random.standard_normal((len(sigmas), len(runs.start_soc)))
    start_error, offset_c, voltage_error = np.hstack([errors, -errors])
    sensed, soc, weight, start_soc = (np.hstack([values, values]) for values in runs)
    sensed[..., :TAPS] += offset_c[:, None]
    sensed[..., TAPS:] += voltage_error[:, None]
    return Runs(sensed, soc, weight, start_soc + start_error)

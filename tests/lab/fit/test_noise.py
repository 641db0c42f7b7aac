"""Noise levels learned from simulated errors whose sizes are known."""

from dataclasses import replace

import numpy as np
import pytest

from bmsd.cell.file import load_cell
from bmsd.cell.noise import Noise
from bmsd.lab.fit.regression.residual import Residual
from bmsd.lab.fit.uncertainty.noise import learn_noise

CELL = load_cell("a123-18650")
STEPS, DT_S = 2000, 10.0


def slow_discharge(seed, slow_v, white_v):
    """From 90 to 30%, with an error at rest that is forgotten over a fifth of the capacity."""
    random = np.random.default_rng(seed)
    soc = np.linspace(0.9, 0.3, STEPS)
    kept, slow = np.exp(-0.6 / STEPS / 0.2), [random.normal()]
    for push in random.normal(0, np.sqrt(1 - kept**2), STEPS - 1):
        slow.append(kept * slow[-1] + push)
    ones = np.ones(STEPS)
    return Residual(
        name=f"simulated {seed}",
        dt_s=DT_S * ones,
        current_a=-0.6 * 3600 * CELL.capacity_ah / (STEPS * DT_S) * ones,
        temperature_c=25 * ones,
        soc=soc,
        voltage_v=3.3 * ones,
        error_v=slow_v * np.array(slow) + random.normal(0, white_v, STEPS),
        overpotential_v=-0.02 * ones,
        used=ones > 0,
    )


@pytest.mark.parametrize(("slow_v", "white_v"), [(0.004, 0.002), (0.02, 0.004)])
def test_the_slow_and_the_white_error_are_told_apart(slow_v, white_v):
    noise = learn_noise(CELL, [slow_discharge(seed, slow_v, white_v) for seed in range(8)])
    assert noise.slow_voltage_v == pytest.approx(slow_v, rel=0.3)
    assert noise.voltage_v == pytest.approx(white_v, rel=0.25)


def test_a_flawless_fit_still_leaves_doubt_for_the_next_cell():
    noise = learn_noise(CELL, [slow_discharge(0, 0.0, 0.0)])
    assert noise.slow_voltage_v >= 0.001
    assert noise.soc_shift >= 0.002


def test_logs_with_nothing_to_learn_from_give_the_typical_levels():
    unknown = replace(slow_discharge(0, 0.01, 0.01), used=np.zeros(STEPS, bool))
    assert learn_noise(CELL, [unknown]) == Noise()

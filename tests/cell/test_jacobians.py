"""Every model's Jacobians against central differences."""

import numpy as np
import pytest

from bmsd.cell.file import builtin_names, find_cell
from bmsd.cell.instant_hysteresis import model_of
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from tests.cell.cells import (
    DRIVES,
    assert_jacobians,
    plain_cell,
    slopes,
    with_instant_hysteresis,
)

CELLS = {name: find_cell(name) for name in builtin_names()}
CELLS["instant"] = with_instant_hysteresis(plain_cell(), 0.004)


@pytest.mark.parametrize("name", CELLS)
@pytest.mark.parametrize("drive", DRIVES)
def test_the_jacobians_are_the_slopes_of_the_voltage_and_of_the_step(name, drive):
    assert_jacobians(model_of, CELLS[name], drive)


@pytest.mark.parametrize("current_a", [-2, 2])
def test_the_transition_of_linear_hysteresis_is_its_mean_slope_on_the_way_to_a_stop(current_a):
    model, drive = EscModel(plain_cell("linear")), Drive(2, current_a, 25)
    states = model.rest_state(np.full(20_001, 0.5))
    states[:, -1] = np.linspace(0, np.sign(current_a), len(states))
    forgotten = 1 - slopes(lambda x: model.propagate(x, drive)[..., -1], states)[:, -1].mean()
    assert 1 - model.transition(drive)[-1] == pytest.approx(forgotten, rel=0.03)


@pytest.mark.parametrize("name", CELLS)
def test_the_slope_of_the_ocv(name):
    model, soc = EscModel(CELLS[name]), np.random.default_rng(0).uniform(-0.2, 1.2, (200, 1))
    expected = slopes(lambda x: model.ocv_v(x[..., 0], 5), soc)
    assert model.ocv_and_slope(soc, 5)[1] == pytest.approx(expected, abs=1e-5)

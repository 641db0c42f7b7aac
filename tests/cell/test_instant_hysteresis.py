import math

import numpy as np
import pytest

from bmsd.cell.file import cell_text, read_cell
from bmsd.cell.instant_hysteresis import model_of
from bmsd.cell.interface import Drive
from bmsd.errors import UserError
from bmsd.filters.registry import FILTERS, find_filter
from tests.cell.cells import after, plain_cell, with_instant_hysteresis

CELL = with_instant_hysteresis(plain_cell(), 0.004)
REST = Drive(0, 0, 25)


def test_the_voltage_is_that_of_the_papers_equation():
    model = model_of(CELL)
    state = after(model, 0.8, (180, -2, 25))
    hysteresis_v = -0.006 * (1 - math.exp(-1)) - 0.004
    expected_v = 3.75 - 2 * 0.05 - 2 * 0.03 * (1 - math.exp(-1.8)) + hysteresis_v
    assert model.measure(state, Drive(180, -2, 25)) == pytest.approx(expected_v)


def test_the_briefest_charge_flips_the_term_and_a_noisy_rest_keeps_it():
    model, discharge, noise = model_of(CELL), (900, -2, 25), [(1, -0.01, 25), (1, 0.01, 25)]
    before_v, flipped_v = (
        model.measure(after(model, 0.8, discharge, *pulse, *noise, (9000, 0, 25)), REST)
        for pulse in ([], [(0.001, 2, 25)])
    )
    assert flipped_v - before_v == pytest.approx(2 * 0.004, abs=1e-5)


def test_the_key_is_written_only_where_the_cell_has_it(tmp_path):
    assert "instant" not in cell_text(plain_cell())
    (path := tmp_path / "cell.toml").write_text(cell_text(CELL))
    assert read_cell(path) == CELL


def test_more_than_the_whole_hysteresis_is_refused(tmp_path):
    (path := tmp_path / "cell.toml").write_text(cell_text(CELL).replace("0.004", "0.02"))
    with pytest.raises(UserError, match="instant_hysteresis_v is a part of hysteresis_v"):
        read_cell(path)


@pytest.mark.parametrize(
    "name", [name for name, home in FILTERS.items() if ".kalman." in home and name != "coulomb"]
)
def test_a_kalman_filter_predicts_the_jump_at_each_reversal(name):
    cell = with_instant_hysteresis(plain_cell(), 0.01)
    plant, ours = model_of(cell), find_filter(name)().create(cell)
    state = plant.rest_state(np.array([0.6]))
    ours.start(REST, plant.measure(state, REST), 0.6)
    for current_a in np.tile([0.1, 0, -0.1, 0], 5):
        drive = Drive(1.0, current_a, 25)
        state = plant.propagate(state, drive)
        ours.step(drive, plant.measure(state, drive))
        assert ours.predicted_voltage_v == pytest.approx(plant.measure(state, drive), abs=0.001)

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.cell.file import builtin_names, find_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import MONTH_S, EscModel
from bmsd.cell.parameters import Branch, Resistance
from bmsd.cell.thermal import Thermal
from tests.cell.cells import after, plain_cell

CELLS = {name: find_cell(name) for name in builtin_names()}
MODELS = {name: EscModel(cell) for name, cell in CELLS.items()}
every_cell = pytest.mark.parametrize("name", CELLS)


@every_cell
@given(st.floats(-0.3, 1.3), st.floats(-5, 5), st.floats(-5, 5), st.floats(-50, 70))
def test_one_state_in_plain_floats_has_the_voltage_of_the_batch(name, soc, before_c, now_c, temp_c):
    model, capacity_ah = MODELS[name], CELLS[name].capacity_ah
    state = after(model, soc, (30, before_c * capacity_ah, temp_c))
    drive = Drive(0, now_c * capacity_ah, temp_c)
    expected_v = model.measure(state, drive)
    assert model.measure_one(state.tolist(), drive) == pytest.approx(expected_v, abs=1e-9)


def test_a_current_step_gives_the_closed_form_voltage():
    model = EscModel(plain_cell())
    state = after(model, 0.8, (180, -2, 25))
    expected_v = 3.75 - 2 * 0.05 - 2 * 0.03 * (1 - math.exp(-1.8)) - 0.01 * (1 - math.exp(-1))
    assert model.measure(state, Drive(180, -2, 25)) == pytest.approx(expected_v)


def test_temperature_moves_the_ocv_linearly_and_the_resistance_by_arrhenius():
    model = EscModel(plain_cell())
    assert model.ocv_v(0.5, 0) == pytest.approx(3.5 - 25 * 2e-4)
    factor = math.exp(2500 * (1 / 273.15 - 1 / 298.15))
    assert model.resistance_ohm(0.5, 0, math.inf) == pytest.approx(0.08 * factor)


def test_charge_transfer_follows_the_butler_volmer_law():
    branch = Branch(time_constant_s=0, knee_a=0.5, ohm=((0.1,),))
    model = EscModel(plain_cell(resistance=Resistance(branches=(branch,))))
    drop_v = model.measure(after(model, 0.5), Drive(0, 4, 25)) - 3.5
    assert 0.5 * math.sinh(drop_v / (0.1 * 0.5)) == pytest.approx(4)


def test_a_cell_left_alone_loses_its_self_discharge():
    model = EscModel(plain_cell(self_discharge_per_month=0.03))
    assert after(model, 0.9, (2 * MONTH_S, 0, 25))[0] == pytest.approx(0.84)


@pytest.mark.parametrize(("law", "side"), [("linear", -1.0), ("exponential", -0.2)])
def test_only_linear_hysteresis_stays_on_the_side_of_the_net_charge(law, side):
    state = after(EscModel(plain_cell(law)), 0.9, *[(2, 2, 25), (3, -2, 25)] * 1500)
    assert state[-1] == pytest.approx(side, abs=0.02)


def test_resistance_grows_as_capacity_fades():
    worn = plain_cell().worn(1.6)
    assert worn.capacity_ah == 1.6
    assert EscModel(worn).resistance_ohm(0.5, 25, math.inf) == pytest.approx(0.08 * 1.4)


def test_the_thermal_model_keeps_the_balance_of_heat():
    thermal = Thermal(heat_capacity_j_per_k=50, resistance_k_per_w=10)
    cell_c, shed_j = 20.0, 0.0
    for _ in range(2000):
        before_c, cell_c = cell_c, thermal.step(cell_c, 20, 2, 0.5)
        shed_j += ((before_c + cell_c) / 2 - 20) / 10 * 0.5
    assert 50 * (cell_c - 20) + shed_j == pytest.approx(2 * 1000, rel=1e-5)
    assert thermal.step(20, 20, 2, 1000) == pytest.approx(cell_c)


@given(st.sampled_from(list(CELLS)), st.floats(-3, 3), st.floats(0.01, 3000), st.integers(2, 9))
def test_one_long_step_equals_many_short_ones(name, current_a, dt_s, parts):
    model = MODELS[name]
    many = after(model, 0.5, *[(dt_s / parts, current_a, 25)] * parts)
    assert after(model, 0.5, (dt_s, current_a, 25)) == pytest.approx(many, abs=1e-9)


@every_cell
@pytest.mark.parametrize("temperature_c", [-60, -20, 25, 60, 100])
def test_the_ocv_rises_everywhere_and_past_both_ends(name, temperature_c):
    assert (np.diff(MODELS[name].ocv_v(np.linspace(-0.5, 1.5, 2001), temperature_c)) > 0).all()


@every_cell
def test_the_cold_and_a_longer_load_raise_the_resistance(name):
    soc = np.linspace(0.2, 0.9, 15)
    ohm = np.array([MODELS[name].resistance_ohm(soc, c, 10) for c in (45, 25, 10, 0, -20)])
    assert (ohm > 0).all()
    assert (np.diff(ohm, axis=0) > 0).all()
    assert (MODELS[name].resistance_ohm(soc, 25, 300) > ohm[1]).all()


@every_cell
def test_a_resized_cell_gives_the_same_voltage_at_the_same_c_rate(name):
    voltages_v = []
    for capacity_ah in (0.5, 280):
        model, drive = EscModel(CELLS[name].resized(capacity_ah)), (900, -capacity_ah, 10)
        voltages_v.append(model.measure(after(model, 0.6, drive), Drive(*drive)))
    assert voltages_v[0] == pytest.approx(voltages_v[1])

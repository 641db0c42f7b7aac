"""A cell simple enough for closed forms, and the check of a model's Jacobians."""

import numpy as np
import pytest

from bmsd.cell.interface import Drive
from bmsd.cell.parameters import Branch, Cell, Ocv, Resistance
from bmsd.cell.thermal import Thermal

DRIVES = [Drive(1, -1.5, 5), Drive(30, 0.7, 40), Drive(10, 0, 25)]


def plain_cell(law="exponential", **changes):
    """2 Ah, 3 to 4 V, 50 mΩ in series with 30 mΩ across 100 s."""
    ocv = Ocv(
        soc=(0, 1),
        voltage_v=(3, 4),
        v_per_k=(2e-4, 2e-4),
        hysteresis_v=(0.01, 0.01),
        hysteresis_soc=0.05,
        hysteresis_law=law,
    )
    branches = (
        Branch(time_constant_s=0, ohm=((0.05,),)),
        Branch(time_constant_s=100, ohm=((0.03,),)),
    )
    parts = {"ocv": ocv, "resistance": Resistance(branches=branches), "thermal": Thermal.typical(2)}
    return Cell(name="plain", chemistry="nmc", capacity_ah=2, min_v=3, max_v=4, **parts | changes)


def after(model, soc, *drives):
    state = model.rest_state(np.array(soc))
    for drive in drives:
        state = model.propagate(state, Drive(*drive))
    return state


def with_instant_hysteresis(cell, instant_v):
    ocv = cell.ocv.model_copy(update={"instant_hysteresis_v": instant_v})
    return cell.model_copy(update={"ocv": ocv})


def slopes(function, states, nudge=1e-7):
    """Central differences: (state, nudged entry, ...)."""
    nudges = nudge * np.eye(states.shape[1])
    return (function(states[:, None] + nudges) - function(states[:, None] - nudges)) / (2 * nudge)


def assert_jacobians(make_model, cell, drive):
    # The stops of linear hysteresis have no slope of their own; they have their own test.
    ocv = cell.ocv.model_copy(update={"hysteresis_law": "exponential"})
    model, random = make_model(cell.model_copy(update={"ocv": ocv})), np.random.default_rng(0)
    states = random.uniform(-1, 1, (50, len(model.state_names)))
    states[:, 0] = random.uniform(0, 1, 50)
    voltage_v, jacobian = model.linearise(states, drive)
    assert voltage_v == pytest.approx(model.measure(states, drive), abs=1e-12)
    assert jacobian == pytest.approx(slopes(lambda x: model.measure(x, drive), states), abs=1e-6)
    stepped = slopes(lambda x: model.propagate(x, drive), states)
    assert np.abs(stepped - np.diag(model.transition(drive))).max() < 1e-6

"""Some hours of the simulated month. `bmsd bench inverter` runs all of it."""

import pytest

from bmsd.bench.inverter.month import Story, simulate
from bmsd.bench.inverter.scores import score


@pytest.mark.parametrize("obeys_charge_current", [True, False])
def test_a_sunny_noon_fills_the_bank_and_holds_the_runaway_cell_back(obeys_charge_current):
    noon = {"start_day": 0.45, "days": 0.12, "start_soc": 0.85, "pack_silent": (0.452, 0.455)}
    story = Story(
        **noon, soc_target=0.8, obeys_charge_current=obeys_charge_current, filter="coulomb"
    )
    scores = score(simulate(story))
    assert 3.5 < scores.highest_cell_v < 3.6
    [full_soc] = scores.full_socs
    assert full_soc > 0.97
    assert scores.cut_off_socs == []
    assert scores.most_turns_in_an_hour <= 6

"""A simulated cycler's export, thinned to the first row of each step."""

import pytest

from tests.logs.conftest import net_ah

HEADER = "Step,Test Time (s),Step Time (s),Current (A),Voltage (V)\n"


def test_a_row_s_current_is_not_counted_before_its_step_began(read):
    rows = ["1,0.03,0.03,0,4.1", "2,3600.03,0.03,-90,3.7", "3,3610.03,0.03,0,4.05"]
    rows += ["4,7210.03,0.03,-1,4.0", "5,9010.03,0.03,0,3.9"]
    log = read(HEADER + "\n".join(rows) + "\n", positive_current="charge")
    assert net_ah(log) == pytest.approx(-90 * 10 / 3600 - 0.5)


def test_a_step_that_begins_at_the_voltage_limit_tapers_unseen_and_is_a_gap(read):
    rows = ["1,0.03,0.03,2,3.6", "2,1800.03,0.03,2,4.2", "3,5400.03,0.03,0,4.18"]
    log = read(HEADER + "\n".join(rows) + "\n")
    assert net_ah(log) == pytest.approx(1, rel=1e-3)
    assert log.after_gap.tolist()[-1]

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bmsd.replay.csv_text import csv_lines
from bmsd.replay.rows import Rows

decimals = st.builds(lambda n, d: n / 10**d, st.integers(-(10**16), 10**16), st.integers(0, 17))


def assert_written_as_python_does(values):
    form = b"%r,%r,%r,%r,%.9f,%.6g,%.6f,%.9f\n"
    expected = [form % ((value,) * 8) for value in values]
    assert csv_lines(Rows(*[np.array(values)] * 8), True).splitlines(True) == expected


@given(st.lists(st.floats() | st.floats(-2, 2) | decimals, max_size=8))
def test_any_number_is_written_as_python_writes_it(values):
    assert_written_as_python_does(values)


def test_halves_and_powers_of_ten_round_as_python_rounds_them():
    halves = (np.arange(0, 2_000_000, 997) + 0.5) / 10.0 ** np.arange(11)[:, None]
    powers = 10.0 ** np.arange(-7, 18)[:, None] * [1, 0.9999994, 0.9999995, 0.9999996, 1.0000005]
    for edges in (*halves, powers.ravel()):
        near = [np.nextafter(edges, 0), edges, np.nextafter(edges, np.inf), -edges]
        assert_written_as_python_does(np.concatenate(near).tolist())

"""Each fast way through text gives what the plain way gives."""

import csv
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.logs.columns.numerals import to_floats
from bmsd.logs.formats import delimited
from bmsd.logs.formats.text_grid import TextGrid
from bmsd.logs.reader import read_log

numbers = st.floats().map(repr) | st.decimals(-(10**9), 10**9, places=6).map(str)
numbers |= st.text("0123456789-+.,e V", max_size=19)


@given(st.lists(numbers, min_size=1, max_size=20), st.sampled_from(".,"), st.booleans())
def test_a_grid_reads_each_number_as_it_is_read_alone(cells, mark, is_quoted):
    text = "".join(f'x;"{cell}"\n' if is_quoted else f"x;{cell}\n" for cell in cells)
    alone = [to_floats(["", cell], mark, "v")[1] for cell in cells]
    assert np.array_equal(TextGrid.of(text, ";", 2).numbers(1, mark, "v"), alone, equal_nan=True)


@given(st.lists(st.sampled_from(['"', ",", "1", '"2"', '"2",', "°", "\n"]), max_size=8))
def test_a_grid_has_the_cells_that_the_csv_module_finds_or_is_not_made(pieces):
    text = "".join(pieces) + "\n"
    if grid := TextGrid.of(text, ",", 2):
        assert list(map(list, grid)) == list(csv.reader(text.splitlines()))


def test_a_unit_in_the_cells_may_change():
    cells = ["1.5 A", "950 mA", "", "-2A", "3 V", "4"]
    assert to_floats(cells, ".", "a") == pytest.approx(
        [1.5, 0.95, np.nan, -2, np.nan, 4], nan_ok=True
    )


@pytest.mark.parametrize("form", ["%d.%m.%Y %X,%f", "%m/%d/%y %I:%M:%S.%f %p", "%X:%f"])
def test_a_long_log_is_read_across_batches_with_its_odd_lines(tmp_path, monkeypatch, form):
    monkeypatch.setattr(delimited, "_BATCH_CHARACTERS", 1)
    time_s = 7.25 * np.arange(6000)
    start = datetime(2025, 3, 20, 20)
    lines = [f'{start + timedelta(seconds=t):{form}};"-1.5";13.1;ok\n' for t in time_s]
    lines[2000] = lines[2000].replace("ok", '"two;\nlines"')
    lines[5000] += "restart\n"
    (tmp_path / "log").write_text("time;current;voltage;remark\n" + "".join(lines))
    log = read_log(tmp_path / "log")
    assert log.time_s - log.time_s[0] == pytest.approx(time_s, abs=1e-6)
    assert any(note.endswith("1 (line 5004)") for note in log.notes)

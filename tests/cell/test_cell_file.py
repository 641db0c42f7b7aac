import re

import pytest

from bmsd.cell.file import BUILTIN_DIR, builtin_names, cell_text, find_cell, load_cell, read_cell
from bmsd.errors import UserError
from tests.support import ROOT, run_bmsd

TEXT = (BUILTIN_DIR / "a123-18650.toml").read_text(encoding="utf-8")


def read(tmp_path, content):
    (path := tmp_path / "cell.toml").write_bytes(content)
    return read_cell(path)


@pytest.mark.parametrize("name", builtin_names())
def test_a_built_in_cell_names_its_command_and_its_data_and_survives_a_rewrite(name, tmp_path):
    cell = find_cell(name)
    assert cell.name == name
    assert name in cell.command
    assert not re.search(r"\s/", cell.command)
    assert "University" in cell.credit
    assert read(tmp_path, cell_text(cell).encode()) == cell


def test_any_name_survives_a_rewrite(tmp_path):
    cell = find_cell("lfp").model_copy(update={"name": 'Zelle "ä"\n[noise]\\'})
    assert read(tmp_path, cell_text(cell).encode()) == cell


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_is_the_same_cell(tmp_path, encoding):
    assert read(tmp_path, TEXT.replace("\n", "\r\n").encode(encoding)) == find_cell("a123-18650")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "not a cell file"),
        ("version = 1", "version = 2", "upgrade bmsd"),
        ("capacity_ah =", "capacity_a =", "did you mean 'capacity_ah'"),
        ("capacity_ah = 1.064", "capacity_ah = nan", "capacity_ah"),
        ("min_v = 2.0", "min_v = 3.7", "min_v must be below max_v"),
        ("voltage_v = [", "voltage_v = [3.9, ", "ocv.voltage_v: each value must exceed the last"),
        ("hysteresis_v = [", "hysteresis_v = [0.01, ", "hysteresis_v needs"),
        ("ohm = [\n  [", "ohm = [\n  [0.1, ", "ohm of branch 1 needs"),
        ("ohm = [\n  [", "ohm = [\n  [-", "resistance.branches.0.ohm.0.0"),
        ("[ocv]", "[ocv", "not valid TOML.*line"),
    ],
)
def test_a_faulty_file_is_refused_with_its_name_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(UserError, match=f"cell.toml: .*{message}"):
        read(tmp_path, TEXT.replace(old, new, 1).encode())


def test_a_preset_needs_a_capacity():
    with pytest.raises(UserError, match="--capacity-ah"):
        load_cell("lfp")
    assert load_cell("lfp", 280).capacity_ah == 280


@pytest.mark.parametrize(
    ("preset", "fitted"), [("lfp", "a123-18650"), ("nmc", "panasonic-18650pf")]
)
def test_a_preset_or_a_cell_of_another_size_is_trusted_less_than_a_fit(preset, fitted):
    doubt, own = find_cell(preset).noise, find_cell(fitted).noise
    assert doubt.slow_voltage_v > own.slow_voltage_v
    assert doubt.resistance_fraction > 2 * own.resistance_fraction
    assert load_cell(fitted, 100).noise == doubt


def test_the_smallest_cell_of_the_manual_loads(tmp_path):
    manual = (ROOT / "docs" / "cells.md").read_text(encoding="utf-8")
    cell = read(tmp_path, re.search(r"```toml\n(.*?)```", manual, re.DOTALL)[1].encode())
    assert cell.capacity_ah == 100


def test_bmsd_cells_lists_the_built_in_cells():
    listed = [line.split()[0] for line in run_bmsd("cells").stdout.splitlines()[1:]]
    assert sorted(listed) == ["a123-18650", "lfp", "nmc", "panasonic-18650pf"]


def test_bmsd_cells_prints_a_resized_cell_to_edit(tmp_path):
    printed = run_bmsd("cells", "lfp", "--capacity-ah", 280, "--toml").stdout
    assert read(tmp_path, printed.encode()) == load_cell("lfp", 280)

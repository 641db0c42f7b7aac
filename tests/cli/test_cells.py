"""`bmsd cells --learned`, on the state that a release saved."""

import shutil

import pytest

from bmsd.cell.file import load_cell
from tests.support import ROOT, run_bmsd

CONFIG = """
name = "shed"
state_dir = "."
[battery]
cell = "cell.toml"
[source]
driver = "simulator"
"""


@pytest.fixture
def folder(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "stored" / "v1", tmp_path / "v1")
    (folder / "bmsd.toml").write_text(CONFIG)
    return folder


def test_the_learned_cell_is_a_cell_file_and_the_state_is_left_alone(folder):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    done = run_bmsd("cells", "--learned", "--config", folder / "bmsd.toml")
    assert done.returncode == 0, done.stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before
    (folder / "learned.toml").write_text(done.stdout)
    learned, configured = (load_cell(str(folder / name)) for name in ("learned.toml", "cell.toml"))
    assert learned.name == "shed-learned"
    assert 0 < abs(learned.capacity_ah / configured.capacity_ah - 1) < 0.05


def test_without_a_state_the_error_says_so(folder):
    (folder / "shed.simulator.json").unlink()
    done = run_bmsd("cells", "--learned", "--config", folder / "bmsd.toml")
    assert (done.returncode, "nothing is learned yet" in done.stderr) == (2, True)

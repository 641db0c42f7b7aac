import os
import shlex
import sys
from pathlib import Path

from bmsd.base.extras import missing_extra
from tests.support import ROOT, run_bmsd


def test_a_missing_extra_gives_the_command_for_this_environment(tmp_path):
    (tmp_path / "matplotlib.py").write_text("raise ImportError")
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    environment.pop("SUDO_USER", None)
    log, plot = ROOT / "replay/simulated-drive.csv", tmp_path / "soc.png"
    result = run_bmsd("replay", log, "--cell", "panasonic-18650pf", "--plot", plot, env=environment)
    assert result.returncode == 2
    python, *rest = shlex.split(result.stderr.partition("add it with: ")[2])
    assert Path(python).parent == Path(sys.executable).parent
    assert rest == ["-m", "pip", "install", "matplotlib>=3.8"]


def test_no_command_asks_an_index_for_bmsd():
    command = shlex.split(str(missing_extra("dev", "this")).partition("add it with: ")[2])
    assert "filterpy" in command
    assert not any(word.startswith("bmsd") for word in command)


def test_an_environment_of_roots_needs_sudo(monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    assert "add it with: sudo " in str(missing_extra("demo", "the demo"))

"""The README's commands, as printed, in an empty folder. CI also runs them from a plain wheel."""

import os
import re
import shlex
import subprocess
import urllib.request
from pathlib import Path

import pytest

from tests.drivers.bms.made_up import MadeUpBus, MadeUpPack
from tests.support import BMSD, ROOT, free_port, wait_for

SERVICE_FOLDER = Path("/etc/bmsd")
ON_A_BATTERY = ["bmsd init", "bmsd check --probe", "bmsd run", "bmsd status"]
# Each `make` target, its recipe, and what runs that.
MAKE = {
    "make demo": ("$(BIN)/bmsd demo", "tests/cli/test_demo.py", '[BMSD, "demo"'),
    "make test": ("$(BIN)/pytest", ".ci/run", "\nmake test\n"),
}


def readme_commands():
    blocks = re.findall(r"(?ms)^ *```(?:sh|bash|shell|console)\n(.*?)^ *```", read("README.md"))
    lines = "".join(blocks).replace("\\\n", "").splitlines()
    return [command for line in lines if (command := re.sub(r"(^|\s)#.*", "", line).strip())]


def read(name):
    return (ROOT / name).read_text()


ON_A_LOG = [line for line in readme_commands() if re.match(r"bmsd (report|replay) ", line)]


@pytest.fixture
def shell(tmp_path):
    """The arguments of `Popen` for a newcomer's terminal."""
    for name in ("home", "work"):
        (tmp_path / name).mkdir()
    kept = ("LANG", "PYTHONPATH", "OPENBLAS_NUM_THREADS")
    environment = {name: os.environ[name] for name in kept if name in os.environ}
    environment |= {"HOME": str(tmp_path / "home"), "PATH": f"{Path(BMSD).parent}:{os.defpath}"}
    return {"cwd": tmp_path / "work", "env": environment, "shell": True, "text": True}


def run(command, shell, typed=""):
    result = subprocess.run(command, input=typed, capture_output=True, timeout=100, **shell)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def test_no_command_is_left_out():
    others = [line for line in readme_commands() if line not in (*MAKE, *ON_A_LOG)]
    assert others == ON_A_BATTERY
    assert ON_A_LOG


@pytest.mark.parametrize("command", MAKE)
def test_what_make_runs_is_run_elsewhere(command):
    recipe, runner, call = MAKE[command]
    assert re.search(rf"(?m)^{command.split()[1]}:.*\n\t{re.escape(recipe)}", read("Makefile"))
    assert call in read(runner)


@pytest.mark.parametrize("command", ON_A_LOG, ids=lambda command: command.split()[1])
def test_the_commands_on_a_log(command, shell):
    run(command, shell)
    words = shlex.split(command)
    assert (shell["cwd"] / words[words.index("--out") + 1]).stat().st_size > 1000


@pytest.mark.skipif(
    os.geteuid() == 0 and SERVICE_FOLDER.is_dir(), reason="root would configure the real service"
)
def test_the_commands_on_a_battery(tmp_path, shell):
    init, check, start, status = ON_A_BATTERY
    with MadeUpBus(tmp_path, MadeUpPack("jk", cells_v=(3.3,) * 16)) as bus:
        battery = ["house", "LiFePO4", "16", "", "280", "JK BMS", str(bus.port)]
        # No broker, the page, no network, no inverter; the next command is the same probe.
        answers = [*battery, "none", "", "", "", "no"]
        said = run(init, shell, "".join(f"{answer}\n" for answer in answers))
        assert said.endswith(f"  {check}\n  {start}\nThen open http://127.0.0.1:8080/\n")
        assert "ok:    52.8 V is 3.3 V a cell" in run(check, shell)

        # Another program on this computer may have the usual port.
        config, port = shell["cwd"] / "bmsd.toml", free_port()
        config.write_text(config.read_text().replace("port = 8080", f"port = {port}"))
        log, url = tmp_path / "log", f"http://127.0.0.1:{port}/"
        with log.open("w") as file, subprocess.Popen(f"exec {start}", stderr=file, **shell) as bmsd:
            try:
                wait_for(lambda: all(text in log.read_text() for text in (url, "online")))
                said = run(status, shell | {"cwd": tmp_path / "home"})
                with urllib.request.urlopen(url, timeout=10) as page:
                    assert b"State of charge" in page.read()
                bmsd.terminate()
                assert bmsd.wait(30) == 0
            finally:
                bmsd.kill()
                print(log.read_text())
    assert re.match(r"house: online\n +SOC +\D*\d+.*\n +now +52.80 V, -12.30 A", said)

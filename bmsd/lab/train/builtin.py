"""Trains the networks that ship, on the public recordings in $BMSD_DATA.

python -m bmsd.lab.train.builtin [NAME]...
"""

from pathlib import Path

from bmsd.bench.definitions import find_logs
from bmsd.bench.suite import default_data_dir
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.errors import UserError
from bmsd.filters.learned.network import BUILT_IN, NetworkFile, write_networks
from bmsd.lab.command_line import rebuild_each
from bmsd.lab.fit.datasets import DATASETS
from bmsd.lab.progress import progress_bar
from bmsd.lab.referenced import read_referenced
from bmsd.lab.train.networks import STAGES, group_by_temperature, train
from bmsd.settings import suggest

LOGS = {
    "a123-18650": ["calce-a123/fit/*"],
    "panasonic-18650pf": [
        f"panasonic-18650pf/*/fit/*{kind}*" for kind in ("Cycle", "HWF", "Charge", "OCV")
    ],
}


def build(name: str, data_dir: Path) -> NetworkFile:
    """A built-in cell's networks, with the `bmsd train` that gives them and their data's credit."""
    if name not in LOGS:
        raise UserError(f"no networks ship for {name!r}; {suggest(name, LOGS)}")
    battery = Battery(load_cell(name))
    paths = find_logs(data_dir, LOGS[name])
    logs = [part for path in paths for part in read_referenced(path, battery)[0]]
    groups, _ = group_by_temperature(logs)
    with progress_bar(name, STAGES * len(groups)) as advance:
        trained = train(groups, battery.cell, advance=advance)
    patterns = " ".join(f"$BMSD_DATA/{pattern}" for pattern in LOGS[name])
    command = f"bmsd train {patterns} --cell {name} --out {name}.json"
    return trained.model_copy(update={"command": command, "credit": DATASETS[name].credit})


def _rebuild(name: str) -> Path:
    path = BUILT_IN / f"{name}.json"
    write_networks(path, build(name, default_data_dir()))
    return path


if __name__ == "__main__":
    rebuild_each(_rebuild, LOGS)

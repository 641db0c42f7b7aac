"""Rebuilds the built-in cells from the public recordings in $BMSD_DATA.

python -m bmsd.lab.fit.builtin [NAME]...
"""

from pathlib import Path

from bmsd.base.files import write_atomically
from bmsd.bench.suite import default_data_dir
from bmsd.cell.file import BUILTIN_DIR, cell_text
from bmsd.cell.parameters import Cell
from bmsd.errors import UserError
from bmsd.lab.command_line import rebuild_each
from bmsd.lab.fit.datasets import DATASETS, PRESET_MEMBERS, build_preset, fit_dataset
from bmsd.settings import suggest

NAMES = ("panasonic-18650pf", "a123-18650", *PRESET_MEMBERS)


def build(name: str, data_dir: Path) -> Cell:
    """A built-in cell, with its command and its data's credit."""
    if name not in NAMES:
        raise UserError(f"unknown cell {name!r}; {suggest(name, NAMES)}")
    command = f"python -m bmsd.lab.fit.builtin {name}"
    for chemistry, members in PRESET_MEMBERS.items():
        if name == chemistry:
            sets = [DATASETS[member] for member in members]
            labels = {
                "description": f"Mean of {' and '.join(each.description for each in sets)}",
                "credit": ". ".join(f"{each.description}: {each.credit}" for each in sets),
                "command": command,
            }
            return build_preset(chemistry, data_dir).model_copy(update=labels)
    description, credit, logs, request = DATASETS[name]
    labels = {
        "description": description,
        "credit": credit,
        "command": f"bmsd fit $BMSD_DATA/{logs} --capacity-ah {request.capacity_ah:g} "
        f"--out {name}.toml",
    }
    return fit_dataset(name, data_dir).cell.model_copy(update=labels)


def _rebuild(name: str) -> Path:
    path = BUILTIN_DIR / f"{name}.toml"
    write_atomically(path, cell_text(build(name, default_data_dir())))
    return path


if __name__ == "__main__":
    rebuild_each(_rebuild, NAMES)

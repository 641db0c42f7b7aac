"""The public recordings, and the cells and presets that are made from them."""

from functools import cache
from pathlib import Path
from typing import NamedTuple

from bmsd.cell.parameters import Cell, Chemistry
from bmsd.errors import UserError
from bmsd.lab.fit.fitting import Fit, fit_cell
from bmsd.lab.fit.preset import make_preset
from bmsd.lab.fit.request import Request
from bmsd.logs.reader import read_log

CALCE = "CALCE, University of Maryland"


class Dataset(NamedTuple):
    description: str
    credit: str
    logs: str
    """A pattern under the recordings' folder."""
    request: Request


DATASETS = {
    dataset.request.name: dataset
    for dataset in (
        Dataset(
            "Panasonic 18650PF",
            "P. Kollmeyer, University of Wisconsin-Madison, doi 10.17632/wykht8y7tg.1",
            "panasonic-18650pf/*/fit/*",
            Request(capacity_ah=2.9, name="panasonic-18650pf"),
        ),
        Dataset(
            "A123 18650",
            f"{CALCE}; Xing, He, Pecht and Tsui, Applied Energy 113 (2014)",
            "calce-a123/fit/*",
            Request(capacity_ah=1.064, name="a123-18650"),
        ),
        Dataset(
            "A123 26650",
            "A. Kawakita de Souza (2021), doi 10.17632/p8kf893yv3.1, CC BY 4.0",
            "a123-26650/fit/*",
            Request(capacity_ah=2.5, name="a123-26650"),
        ),
        Dataset(
            "Samsung INR18650-20R",
            CALCE,
            "calce-inr18650-20r/fit/*",
            Request(capacity_ah=2.0, name="inr18650-20r"),
        ),
        Dataset(
            "CS2 prismatic LCO, its first three cycles",
            CALCE,
            "calce-cs2-35/CS2_35_8_1?_10.xlsx",
            Request(capacity_ah=1.138, name="cs2-35"),
        ),
    )
}
# The CS2 cell is cobalt oxide, whose OCV lies well above NMC's: it would spoil the mean.
PRESET_MEMBERS: dict[Chemistry, tuple[str, ...]] = {
    "lfp": ("a123-18650", "a123-26650"),
    "nmc": ("panasonic-18650pf", "inr18650-20r"),
}


def dataset_logs(name: str, data_dir: Path) -> list[Path]:
    paths = sorted(data_dir.glob(DATASETS[name].logs))
    if not paths:
        raise UserError(f"{data_dir}: no recordings match {DATASETS[name].logs}; set BMSD_DATA")
    return paths


@cache
def fit_dataset(name: str, data_dir: Path) -> Fit:
    return fit_cell(map(read_log, dataset_logs(name, data_dir)), DATASETS[name].request)


def build_preset(chemistry: Chemistry, data_dir: Path, without: str = "") -> Cell:
    """A cell of 1 Ah. `without` names a data set to leave out, so that it can be scored."""
    members = [name for name in PRESET_MEMBERS[chemistry] if name != without]
    return make_preset([fit_dataset(name, data_dir) for name in members])

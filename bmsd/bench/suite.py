"""The benchmark suites by name, and what each takes and returns."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path

from bmsd.errors import UserError
from bmsd.settings import suggest


def default_data_dir() -> Path:
    return Path(os.environ.get("BMSD_DATA", "../shared/data"))


@dataclass(frozen=True)
class Options:
    data_dir: Path = field(default_factory=default_data_dir)
    """The real recordings."""
    filters: tuple[str, ...] = ()
    """Empty for the suite's own choice."""
    quick: bool = False
    """A small subset."""
    tuning: bool = False
    """Only what may be tuned on, and nothing that the docs score."""


@dataclass(frozen=True)
class Table:
    key: str
    """In the docs, the table stands between `<!-- table:KEY -->` and `<!-- /table -->`."""
    title: str
    columns: list[str]
    rows: list[list[str]]


SUITES = {
    "accuracy": "bmsd.bench.accuracy.recordings",
    "field": "bmsd.bench.field.tables",
    "health": "bmsd.bench.accuracy.health",
    "model": "bmsd.bench.accuracy.model",
    "filters": "bmsd.bench.accuracy.filter_choice",
    "speed": "bmsd.bench.cost.speed",
    "papers_kalman": "bmsd.bench.papers.kalman",
    "papers_learn": "bmsd.bench.papers.learned",
    "inverter": "bmsd.bench.inverter.tables",
    "bank": "bmsd.bench.cost.bank",
    "daemon": "bmsd.bench.cost.daemon",
    "estimator": "bmsd.bench.cost.estimator",
    "replay": "bmsd.bench.cost.replay",
}
"""Each suite's module, imported only when it runs."""


def find_suite(name: str) -> Callable[[Options], list[Table]]:
    if name not in SUITES:
        raise UserError(f"unknown suite {name!r}; {suggest(name, SUITES)}")
    run: Callable[[Options], list[Table]] = import_module(SUITES[name]).run
    return run

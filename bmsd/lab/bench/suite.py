"""What a benchmark suite takes and returns."""

import os
from dataclasses import dataclass, field
from pathlib import Path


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


@dataclass(frozen=True)
class Table:
    key: str
    """In the docs, the table stands between `<!-- table:KEY -->` and `<!-- /table -->`."""
    title: str
    columns: list[str]
    rows: list[list[str]]

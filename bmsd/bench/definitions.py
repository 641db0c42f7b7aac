"""The files in replay/: the scenarios, and the recordings that they are run on."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import Field, PositiveFloat

from bmsd.base import shared_files
from bmsd.errors import UserError
from bmsd.settings import Fraction, Settings, read_toml, validate

FOLDER = shared_files.FOLDER / "replay"


class Trial(Settings):
    """How one run departs from the laboratory."""

    guess: Fraction | None = 0.5
    """The SOC that the estimator is told at the start."""
    start_fraction: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """How far into the loaded part of the recording the estimator starts."""
    current_offset_c: float = 0.0
    """Added to the current, as a C-rate."""
    current_gain: PositiveFloat = 1.0
    """Multiplies the current."""
    current_noise_c: float = 0.0
    """Standard deviation of the noise on each current, as a C-rate."""
    voltage_noise_v: float = 0.0
    """Standard deviation of the noise on each voltage."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Of the noise."""
    capacity_factor: PositiveFloat = 1.0
    """The configured capacity over the true one."""
    preset: bool = False
    """Use a chemistry preset made from other cells, in place of the cell's own model."""


class Scenario(Settings):
    title: str
    """A few words for the tables."""
    trials: Annotated[list[Trial], Field(min_length=1)]
    """Each is run on every recording."""


class _ScenarioFile(Settings):
    version: Literal[1]
    scenario: dict[str, Scenario]


class Group(Settings):
    """Recordings that share a row in the tables."""

    title: str
    """The row's label, such as the chamber's temperature."""
    logs: list[str]
    """Patterns under the data folder."""
    ends_full: bool = False
    """The log holds a full charge: the reference SOC is 1 where that ends, not at the start."""
    temperature_c: float = 25.0
    """Stands in where a log has no temperature."""


class Campaign(Settings):
    """The test recordings of one cell."""

    version: Literal[1]
    """Of this format."""
    title: str
    """The cell's name in the tables."""
    capacity_ah: PositiveFloat
    """The capacity that the reference SOC refers to."""
    cell: str
    """A built-in cell, or else a data set whose `fit/` logs are fitted first."""
    group: list[Group]
    """The recordings."""


def load_scenarios() -> dict[str, Scenario]:
    path = FOLDER / "scenarios.toml"
    return validate(_ScenarioFile, read_toml(path, "scenario file"), file=path).scenario


def load_campaign(name: str) -> Campaign:
    path = FOLDER / f"{name}.toml"
    return validate(Campaign, read_toml(path, "scenario file"), file=path)


def find_logs(data_dir: Path, patterns: list[str]) -> list[Path]:
    found: list[Path] = []
    for pattern in patterns:
        matches = sorted(data_dir.glob(pattern))
        if not matches:
            raise UserError(
                f"{data_dir}: no recording matches {pattern};"
                " point --data or BMSD_DATA at the folder of the recordings"
            )
        found += matches
    return found

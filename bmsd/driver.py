"""What a source or a charger output must provide, and how bmsd finds one.

A driver is a settings class named by an entry point in `bmsd.sources` or `bmsd.outputs`.
"""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable
from importlib.metadata import entry_points
from pathlib import Path
from typing import ClassVar, Protocol, TypeVar

from pydantic import Field

from bmsd.cell.battery import Battery
from bmsd.errors import UserError
from bmsd.sample import Sample
from bmsd.settings import Settings, Table, blame, suggest

DriverT = TypeVar("DriverT")
Emit = Callable[[Sample], None]


class Source(Protocol):
    counters: Counter[str]
    """Events worth publishing, such as `garbled` lines or `reconnects`."""

    async def run(self, emit: Emit) -> None:
        """Call `emit` on the event loop with each sample; it runs the whole control step.

        A live source reconnects for ever and ends only when cancelled. A finite one returns.
        """


class Output(Protocol):
    def open(self) -> None:
        """Take the hardware, at duty 0. Runs off the event loop; raises OSError."""

    def write(self, duty: float) -> None:
        """Set the duty, 0 to 1, without blocking. Called on every sample; raises OSError."""

    def close(self) -> None:
        """Leave the duty at 0. Called before the source stops, even if `open` failed."""


class SourceSettings(Settings):
    live: ClassVar[bool] = True
    """False where samples are recorded or simulated: those never drive a real charger."""
    sets_pace: ClassVar[bool] = False
    """True where it asks often enough for `stale_after_s`, whose default a charger then lowers."""

    stale_after_s: float = Field(2.5, gt=0, le=3600)
    """Silence for this long makes the battery offline and the duty 0."""

    @abstractmethod
    def create(self, battery: Battery) -> Source:
        """Build the source without touching hardware. Raises UserError for a bad file."""


class OutputSettings(Settings):
    live: ClassVar[bool] = True
    """False where no real converter is driven."""
    needs_source: ClassVar[str | None] = None
    """The source driver whose link this output shares."""

    @abstractmethod
    def create(self, source: Source) -> Output:
        """Build the output without touching hardware."""

    @abstractmethod
    def safe_off(self, source: SourceSettings | None) -> None:
        """Set the duty to 0 from a process of its own. Raises OSError.

        `source` is given only where `needs_source` is set.
        """


def source_names() -> list[str]:
    return sorted(entry_points(group="bmsd.sources").names)


def output_names() -> list[str]:
    return sorted(entry_points(group="bmsd.outputs").names)


def find_source(name: str) -> type[SourceSettings]:
    settings: type[SourceSettings] = _load("bmsd.sources", name)
    return settings


def find_output(name: str) -> type[OutputSettings]:
    settings: type[OutputSettings] = _load("bmsd.outputs", name)
    return settings


def choose_driver(
    table: object, find: Callable[[str], DriverT], path: Path, section: str
) -> tuple[str, DriverT, Table]:
    """The driver's name, its settings class, and the other keys of its table."""
    keys = dict(table) if isinstance(table, dict) else {}
    name = keys.pop("driver", None)
    with blame(path, f"[{section}] driver:"):
        if not isinstance(name, str):
            raise UserError("missing; add the driver's name, in quotes")
        return name, find(name), keys


def _load(group: str, name: str) -> type:
    points = entry_points(group=group)
    if name not in points.names:
        raise UserError(f"unknown driver {name!r}; {suggest(name, points.names)}")
    loaded: type = points[name].load()
    return loaded

"""What a source, a charger output or an inverter link must provide, and how bmsd finds one.

A driver is a settings class named by an entry point in `bmsd.sources`, `bmsd.outputs` or
`bmsd.inverters`.
"""

import hashlib
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Sequence
from importlib.metadata import entry_points
from pathlib import Path
from typing import Annotated, ClassVar, Protocol, Self, TypeVar

from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
)

from bmsd.cell.battery import Battery
from bmsd.charging.inverter.status import InverterStatus, Telemetry
from bmsd.errors import UserError
from bmsd.sample import Sample
from bmsd.settings import Settings, Table, blame, pattern, suggest

DriverT = TypeVar("DriverT")
Emit = Callable[[Sample], None]

_PROBE_ID = pattern(r"^(/.+/)?28-[0-9a-f?]*\*?$", "a probe's id, such as 28-0316a2795cff, or 28-*")
_Probes = Annotated[
    tuple[Annotated[str, Field(pattern=_PROBE_ID)], ...],
    BeforeValidator(lambda names: [names] if isinstance(names, str) else names),
]
# Under a charger, how many times as old as the current the cell voltages may be.
_CELL_AGE_RATIO = 4


class Source(Protocol):
    counters: Counter[str]
    """Events worth publishing, such as `garbled` lines or `reconnects`."""

    async def run(self, emit: Emit) -> None:
        """Call `emit` on the event loop with each sample; it runs the whole control step.

        A live source reconnects for ever and ends only when cancelled. A finite one returns.
        """


class Thermometer(Protocol):
    counters: Counter[str]

    async def run(self) -> None:
        """Read the probes until cancelled."""

    def temperatures_c(self, now_s: float) -> tuple[float, ...]:
        """Empty unless every probe's reading is fresh."""


class Output(Protocol):
    def open(self) -> None:
        """Take the hardware, at duty 0. Runs off the event loop; raises OSError."""

    def write(self, duty: float) -> None:
        """Set the duty, 0 to 1, without blocking. Called on every sample; raises OSError."""

    def close(self) -> None:
        """Leave the duty at 0. Called before the source stops, even if `open` failed."""


class InverterLink(Protocol):
    counters: Counter[str]

    @property
    def connected(self) -> bool:
        """Something has gone out in the last seconds."""

    async def run(self) -> None:
        """Connect, and reconnect for ever."""

    def send(self, status: InverterStatus, readings: Telemetry) -> None:
        """Called once a second. It never blocks or fails, and replaces what has not gone out."""

    async def close(self) -> None:
        """Give the last `send` a moment to go out. Called before `run` is cancelled."""


class SourceSettings(Settings):
    live: ClassVar[bool] = True
    """False where samples are recorded or simulated: those never drive a real charger."""
    sets_pace: ClassVar[bool] = False
    """True where it asks often enough for `stale_after_s`, whose default a charger then lowers."""

    stale_after_s: float = Field(2.5, gt=0, le=3600)
    """Silence for this long makes the battery offline and the duty 0."""
    cells_from: Annotated["SourceSettings | None", WithJsonSchema({"type": "object"})] = None
    """A second source's table: it adds its cells, temperatures and BMS's view."""
    ds18b20: _Probes = Field((), max_length=32)
    """1-Wire probes that give the temperature: one id, a list, or `28-*` for all."""
    _feeds_charger: bool = PrivateAttr(False)

    @field_validator("cells_from", mode="before")
    @classmethod
    def _as_second_source(cls, table: object, info: ValidationInfo) -> object:
        if isinstance(table, dict):
            _, model, keys = choose_driver(table, find_source, None, "source.cells_from")
            table = model.model_validate(keys, context=info.context)
        if isinstance(table, SourceSettings) and cls.live and not table.live:
            raise ValueError("this driver does not watch a real battery; use a live source")
        return table

    @property
    def feeds_charger(self) -> bool:
        """If so, no sample may stand on readings that were only assumed to be unchanged."""
        return self._feeds_charger

    def conflict(self, other: "SourceSettings") -> str | None:
        """Why the two cannot serve two packs of one bank."""
        return "their sources are the same" if self.live and self == other else None

    def for_charger(self) -> Self:
        second = self.cells_from
        if second:
            stale_after_s = min(second.stale_after_s, _CELL_AGE_RATIO * self.stale_after_s)
            second = second.model_copy(update={"stale_after_s": stale_after_s}).for_charger()
        strict = self.model_copy(update={"cells_from": second})
        strict._feeds_charger = True
        return strict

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

    def hardware_names(self, source: SourceSettings) -> set[str]:
        """Names of what is driven, alike for all configurations. Each admits only one daemon."""
        digest = hashlib.sha256(repr((self, source)).encode()).hexdigest()[:16]
        return {f"{type(self).__name__} {digest}"} if self.live else set()

    @abstractmethod
    def safe_off(self, source: SourceSettings | None) -> None:
        """Set the duty to 0 from a process of its own. Raises OSError.

        `source` is given only where `needs_source` is set.
        """


class InverterLinkSettings(Settings):
    can_force_charge: ClassVar[bool] = False

    @property
    def is_virtual(self) -> bool:
        """What it sends never leaves the process."""
        return False

    @abstractmethod
    def create(self, name: str) -> InverterLink:
        """Build the link of the battery of that name, without touching hardware."""

    @abstractmethod
    def describe(self, name: str) -> str:
        """Where the limits go."""

    @abstractmethod
    def for_trial(self, name: str) -> Self:
        """A link that reaches no real inverter, for a source that is not live; or UserError."""

    def check_beside(self, source: SourceSettings, battery: Battery) -> None:
        """Raises UserError where the link does not suit this pack."""


def inverter_names() -> list[str]:
    return sorted(entry_points(group="bmsd.inverters").names)


def find_inverter(name: str) -> type[InverterLinkSettings]:
    settings: type[InverterLinkSettings] = _load("bmsd.inverters", name, "protocol")
    return settings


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


def find_thermometer(name: str) -> Callable[[Sequence[str]], Thermometer]:
    return _load("bmsd.thermometers", name)


def choose_driver(
    table: object, find: Callable[[str], DriverT], path: Path | None, section: str
) -> tuple[str, DriverT, Table]:
    """The driver's name, its settings class, and the other keys of its table."""
    keys = dict(table) if isinstance(table, dict) else {}
    name = keys.pop("driver", None)
    with blame(path, f"[{section}] driver:"):
        if not isinstance(name, str):
            raise UserError("missing; add the driver's name, in quotes")
        name = name if name in source_names() + output_names() else name.strip().lower()
        return name, find(name), keys


def _load(group: str, name: str, kind: str = "driver") -> type:
    points = entry_points(group=group)
    if name not in points.names:
        raise UserError(f"unknown {kind} {name!r}; {suggest(name, points.names)}")
    loaded: type = points[name].load()
    return loaded

"""What the pipeline asks of every filter."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, Self

from bmsd.cell.interface import Array, Drive
from bmsd.cell.parameters import Cell
from bmsd.settings import Settings

GUESS_SIGMA = 0.3
"""How far a guessed SOC is trusted: about the spread of a uniform draw from 0 to 1."""
CONVERGED_SIGMA = 0.025
"""An estimate counts as converged once its ±2σ band is within five points."""
UNSEEN_SOC_PER_S = 0.3 / 3600
"""How fast σ grows while nobody watches: the battery may be in use at about 0.3 C."""


class Filter(Protocol):
    """Estimates a batch of cells that carry one current. All values are those of one cell.

    A caller may keep any array that it reads: a step makes new ones.
    """

    @property
    def state_names(self) -> tuple[str, ...]:
        """The first is `soc`."""

    @property
    def state(self) -> Array:
        """(batch, n), with SOC in 0 to 1."""

    @property
    def covariance(self) -> Array:
        """(batch, n, n)."""

    @property
    def predicted_voltage_v(self) -> Array:
        """(batch,): what the model expected before it saw the last voltage."""

    def start(self, drive: Drive, voltage_v: Array, soc_guess: float | None) -> None:
        """Begin at the first sample, whose `dt_s` is 0. Without a guess, infer the SOC."""

    def step(self, drive: Drive, voltage_v: Array) -> None:
        """Take one sample, with a voltage for each cell of the batch."""

    def skip(self, duration_s: float) -> None:
        """Time passed with an unknown current: count no charge, and widen the uncertainty."""

    def set_soc(self, soc: Array, sigma: float) -> None:
        """Overrule the SOC of each cell, and keep what was learned about the rest."""

    def extras(self) -> Mapping[str, Array]:
        """Further named results, (batch,) each. Read when publishing, not on every step.

        Known names: `capacity_ah`, `resistance_ohm`, `current_offset_a`, their uncertainties
        `capacity_sigma_ah`, `resistance_sigma_ohm`, `current_offset_sigma_a`, and `outliers`.
        A filter whose resistance is not that of the present SOC and temperature adds
        `resistance_factor`, the cell's over the model's.
        """

    def save(self) -> dict[str, Any]:
        """Plain JSON values from which `restore` continues exactly."""

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Stands in for `start`. Raises ValueError, KeyError or TypeError if `saved` is unfit."""


class Track(NamedTuple):
    """A value for each sample."""

    soc: Array
    soc_sigma: Array
    predicted_voltage_v: Array


class PackFilter(ABC):
    """What a `Filter` adds whose batch is the cells of one pack, which it estimates together."""

    @abstractmethod
    def pack(self) -> tuple[float, float]:
        """The SOC, which is 0 when one cell is empty and 1 when one is full, and its σ."""

    @abstractmethod
    def run(self, dt_s: Array, current_a: Array, temperature_c: Array, cells_v: Array) -> Track:
        """`step` for a row of each argument. Gives `pack`, and the mean predicted voltage."""

    @abstractmethod
    def suggest_soc(self, soc: float) -> None:
        """After `start`: a BMS's own figure, which may be far off."""

    @abstractmethod
    def inherit(self, earlier: Self) -> None:
        """Before `set_soc`: take what a filter with another number of cells has learned."""

    @abstractmethod
    def learned_cell(self) -> Cell:
        """The median cell, as it has shown itself."""


class FilterSettings(Settings):
    """The keys of `[estimator]` that belong to one filter."""

    @abstractmethod
    def create(self, cell: Cell, batch: int = 1) -> Filter:
        """Raises UserError where the filter cannot run on this cell."""

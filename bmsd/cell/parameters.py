"""What is known of one cell: the contents of a cell file."""

from itertools import pairwise
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from bmsd.cell.noise import Noise
from bmsd.cell.thermal import Thermal
from bmsd.settings import Settings

Chemistry = Literal["lfp", "nmc"]
HysteresisLaw = Literal["exponential", "linear"]
REFERENCE_C = 25.0
MAX_CAPACITY_AH = 100_000.0


def _rising(values: tuple[float, ...]) -> tuple[float, ...]:
    for before, after in pairwise(values):
        if after <= before:
            raise ValueError(f"each value must exceed the last, but {after} follows {before}")
    return values


Rising = Annotated[tuple[float, ...], Field(min_length=1, max_length=500), AfterValidator(_rising)]
Sizes = tuple[Annotated[float, Field(ge=0, le=1e4)], ...]
Table = tuple[Sizes, ...]
"""A row for each temperature, a column for each SOC."""


class Ocv(Settings):
    """The voltage at rest, midway between the charged and the discharged side."""

    soc: Rising
    """The points of the curve."""
    voltage_v: Rising
    """The voltage at each point, at 25 °C."""
    v_per_k: tuple[float, ...] = ()
    """Its change with temperature at each point."""
    hysteresis_v: Sizes = ()
    """Half the gap between the two sides at each point."""
    instant_hysteresis_v: float | None = Field(None, ge=0)
    """M₀: the part of `hysteresis_v` that follows the current's sign at once."""
    hysteresis_soc: float = Field(0.05, gt=0)
    """The change of SOC that takes the cell from the middle to a side (63% if exponential)."""
    hysteresis_law: HysteresisLaw = "exponential"
    """`linear` follows the net charge, so a short reversal is undone as fast as it came."""

    @model_validator(mode="after")
    def _one_value_a_point(self) -> Self:
        if len(self.soc) < 2:
            raise ValueError("soc needs at least two points")
        for key in ("voltage_v", "v_per_k", "hysteresis_v"):
            if len(getattr(self, key)) not in (0, len(self.soc)):
                raise ValueError(f"{key} needs {len(self.soc)} values, one for each of soc")
        if (self.instant_hysteresis_v or 0) > min(self.hysteresis_v, default=0):
            raise ValueError("instant_hysteresis_v is a part of hysteresis_v, so cannot exceed it")
        return self


class Branch(Settings):
    """A resistor in the current's path, with or without a capacitor across it."""

    time_constant_s: float = Field(ge=0)
    """Resistance times capacitance; 0 for a plain series resistance."""
    knee_a: float | None = Field(None, gt=0)
    """Makes it a charge-transfer resistance, whose voltage is ohm·knee_a·asinh(current/knee_a)."""
    activation_k: float | None = Field(None, ge=0, le=20_000)
    """This branch's own Arrhenius law, in place of the common one."""
    depletion_soc_per_a: float = Field(0.0, ge=0)
    """Diffusion: how far this branch's current moves the SOC at which the tables are read."""
    ohm: Table
    """A row for each temperature, a column for each SOC."""

    @model_validator(mode="after")
    def _diffusion_takes_time(self) -> Self:
        if self.depletion_soc_per_a and not self.time_constant_s:
            raise ValueError("depletion_soc_per_a needs a time_constant_s above 0")
        return self


class Resistance(Settings):
    """Every branch, over one grid of SOC and temperature."""

    soc: Rising = (0.5,)
    """The tables' columns. Beyond them the nearest one holds."""
    temperature_c: Rising = (REFERENCE_C,)
    """The tables' rows."""
    activation_k: float = Field(2500.0, ge=0, le=20_000)
    """Activation energy over the gas constant: the Arrhenius law between and beyond the rows."""
    diffusion_k: float = Field(3000.0, ge=0, le=20_000)
    """The same for every `depletion_soc_per_a`."""
    growth: float = Field(2.0, ge=0, le=100)
    """Percent of resistance gained for each percent of capacity lost."""
    branches: tuple[Branch, ...] = Field(min_length=1, max_length=32)
    """All in series."""

    @model_validator(mode="after")
    def _tables_fill_the_grid(self) -> Self:
        rows, columns = len(self.temperature_c), len(self.soc)
        if not (self.temperature_c[0] >= -100 and self.temperature_c[-1] <= 150):
            raise ValueError("temperature_c must lie between -100 and 150")
        for number, branch in enumerate(self.branches, 1):
            if [len(row) for row in branch.ohm] != [columns] * rows:
                raise ValueError(f"ohm of branch {number} needs {rows} rows of {columns} values")
        return self


class Coverage(Settings):
    """What the logs covered. Beyond it, the model rests on what is typical of the chemistry."""

    soc: tuple[float, float]
    """The lowest and the highest."""
    temperature_c: tuple[float, float]
    """The lowest and the highest."""
    c_rate: tuple[float, float]
    """The strongest discharge, as a negative number, and the strongest charge."""
    sustained_c_rate: float | None = Field(None, ge=0)
    """The root mean square over a minute, up to which 90% of the logs' charge passed."""


class Cell(Settings):
    """One cell. `Battery` makes a pack of it."""

    name: str = Field(min_length=1, max_length=200)
    """A short name."""
    description: str = ""
    """One line for `bmsd cells`."""
    command: str = ""
    """The command that made the file."""
    credit: str = ""
    """Who recorded the data."""
    chemistry: Chemistry
    """`lfp`, or `nmc` for any cell that charges to about 4.2 V."""
    preset: bool = False
    """Stands for a whole chemistry, and so needs the capacity of the user's cell."""
    capacity_ah: float = Field(gt=0, le=MAX_CAPACITY_AH)
    """The charge between SOC 1 and SOC 0."""
    min_v: float = Field(gt=0)
    """The end of discharge."""
    max_v: float = Field(gt=0, le=5)
    """The end of charge."""
    self_discharge_per_month: float = Field(0.0, ge=0, le=1)
    """The SOC lost in 30 days."""
    coverage: Coverage | None = None
    """What the logs covered."""
    noise: Noise = Field(default_factory=Noise)
    """How far the model can be trusted."""
    thermal: Thermal
    """How the cell warms."""
    ocv: Ocv
    """The voltage at rest."""
    resistance: Resistance
    """The voltage under load."""

    @model_validator(mode="after")
    def _limits_in_order(self) -> Self:
        if self.min_v >= self.max_v:
            raise ValueError("min_v must be below max_v")
        return self

    def with_resistance(self, factor: float) -> "Cell":
        """Every resistance multiplied by `factor`."""
        return self._with_branches(factor, 1.0)

    def resized(self, capacity_ah: float) -> "Cell":
        """A larger or smaller cell of the same make: the same voltage at the same C-rate."""
        size = capacity_ah / self.capacity_ah
        changes = {"capacity_ah": capacity_ah, "thermal": self.thermal.resized(size)}
        return self._with_branches(1 / size, size).model_copy(update=changes)

    def worn(self, capacity_ah: float) -> "Cell":
        """This cell with another capacity. Resistance grows with the capacity lost.

        Imran, Li and Flaih (2020), equation 8, as a fraction so that it holds in the cold too.
        """
        lost = max(0.0, 1 - capacity_ah / self.capacity_ah)
        cell = self.with_resistance(1 + self.resistance.growth * lost)
        return cell.model_copy(update={"capacity_ah": capacity_ah})

    def _with_branches(self, ohm_factor: float, size: float) -> "Cell":
        branches = tuple(
            branch.model_copy(
                update={
                    "knee_a": branch.knee_a and branch.knee_a * size,
                    "depletion_soc_per_a": branch.depletion_soc_per_a / size,
                    "ohm": tuple(tuple(ohm * ohm_factor for ohm in row) for row in branch.ohm),
                }
            )
            for branch in self.resistance.branches
        )
        resistance = self.resistance.model_copy(update={"branches": branches})
        return self.model_copy(update={"resistance": resistance})

"""The state message. Its JSON Schema and its reference page are generated from these models."""

from pydantic import BaseModel, ConfigDict, Field

from bmsd.charging.inverter.status import Cause, Condition, FullCharge, Phase
from bmsd.health.report import Health
from bmsd.health.usage import Usage

SCHEMA_VERSION = 1


class _Part(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, from_attributes=True)


class ChargerPart(_Part):
    phase: str
    """What the charger is doing."""
    setpoint_a: float
    """The current that it aims for."""
    duty: float
    """0 to 1."""
    enabled: bool
    """False while it is switched off by command."""
    soc_target: float
    """Where the charge stops."""
    current_limit_a: float
    """The configured current, or a lower commanded one."""


class CellsPart(_Part):
    soc: list[float]
    """Of each cell, in the order of the source."""
    soc_sigma: list[float]
    """Their standard deviations."""
    voltage_v: list[float]
    """Empty while the cell voltages are missing."""
    weakest: int
    """The cell that will be empty first, counted from 1."""
    imbalance: float
    """The highest SOC less the lowest."""


class BmsPart(_Part):
    soc: float | None
    """The BMS's own, 0 to 1. Here and below, null is what it does not say."""
    allows_charge: bool | None
    """False stops the charger."""
    allows_discharge: bool | None
    """Its discharge switch is on."""
    alarms: list[str]
    """Its trips, such as `cell_high_voltage`."""
    charge_voltage_limit_v: float | None
    """Of the pack."""
    charge_current_limit_a: float | None
    """Positive."""
    discharge_current_limit_a: float | None
    """Positive."""


class InverterPart(_Part):
    phase: Phase
    """`bulk`, `absorption`, `float`, `hold` or `blind`."""
    charge_voltage_v: float
    """The limit sent."""
    charge_voltage_cause: Cause
    """What sets it."""
    charge_current_a: float
    """The limit sent."""
    charge_current_cause: Cause
    """What sets it."""
    discharge_current_a: float
    """The limit sent."""
    discharge_current_cause: Cause
    """What sets it."""
    soc: float
    """As sent."""
    soc_target: float
    """Where charging stops."""
    full_charge: FullCharge | None
    """Why one is due."""
    grid_charge: bool
    """A charge is being forced."""
    alarms: list[Condition]
    """As sent."""
    warnings: list[Condition]
    """As sent."""
    connected: bool
    """The last attempt to send succeeded."""
    virtual: bool = False
    """The bus is virtual, so no inverter hears this."""


class PackPart(_Part):
    name: str
    """Its own topics are under this name."""
    online: bool
    """If not, the rest is old or null."""
    soc: float | None
    """0 to 1."""
    soc_sigma: float | None
    """Its standard deviation."""
    current_a: float | None
    """Positive charges."""
    voltage_v: float | None
    """As measured."""
    blocks_charge: bool
    """By its BMS."""
    blocks_discharge: bool
    """By its BMS."""


class StateMessage(_Part):
    """The payload of `bmsd/<name>/state`. Later releases may add fields."""

    schema_version: int = Field(SCHEMA_VERSION, serialization_alias="schema")
    """The version of this layout."""
    time: float
    """When the sample arrived, in Unix seconds."""
    sample_time_s: float
    """The sample's own clock: monotonic when live, the log's in a replay."""
    soc: float
    """State of charge, 0 to 1."""
    soc_sigma: float
    """Its standard deviation."""
    converged: bool
    """True while the ±2σ band is within five points."""
    state_names: list[str]
    """The filter's states, in the order of `state` and `covariance`."""
    state: list[float]
    """Of one cell: the weakest, where cells are measured."""
    covariance: list[list[float]]
    """The full matrix."""
    current_a: float
    """As measured; positive charges."""
    voltage_v: float
    """As measured."""
    predicted_voltage_v: float
    """What the model expected."""
    power_w: float
    """Positive charges."""
    temperature_c: float | None
    """Null without a sensor."""
    filter: str
    """The filter's name."""
    faults: list[str]
    """Trips that stand. The duty is 0 while there is one."""
    warnings: list[str]
    """Limits that are near, and other things to look at. They do not stop a charge."""
    health: Health
    """Capacity, energy, times and current limits."""
    counters: dict[str, int]
    """Samples seen, rejected and garbled, and other events. One that is absent is 0."""
    charger: ChargerPart | None = None
    """Phase, setpoint, duty and what was commanded. Absent without a charger."""
    cells: CellsPart | None = None
    """Each cell's SOC and voltage. Absent without cell voltages."""
    bms: BmsPart | None = None
    """The BMS's own SOC, switches, alarms and limits, where the source has them."""
    usage: Usage | None = None
    """Cycles, full charges and the deepest discharge. Absent in `bmsd replay`."""
    inverter: InverterPart | None = None
    """The limits sent, and their causes. Absent without an inverter."""
    packs: list[PackPart] | None = None
    """Each pack of a bank, in brief. Absent without `[[pack]]`."""

    def to_json(self) -> str:
        """Strict JSON: a number that is not finite becomes null."""
        optional = ("charger", "cells", "bms", "usage", "inverter", "packs")
        absent = {name for name in optional if getattr(self, name) is None}
        return self.model_dump_json(by_alias=True, exclude=absent)

"""What an inverter is told."""

from enum import StrEnum, auto
from typing import NamedTuple


class Phase(StrEnum):
    BULK = auto()
    ABSORPTION = auto()
    FLOAT = auto()
    HOLD = auto()
    BLIND = auto()


class Cause(StrEnum):
    """What sets a limit."""

    USER = auto()
    BMS = auto()
    MODEL = auto()
    COLD = auto()
    HOT = auto()
    NO_TEMPERATURE = auto()
    HIGH_CELL = auto()
    LOW_CELL = auto()
    NO_CELLS = auto()
    SOC_TARGET = auto()
    SHARING = auto()
    PACK_OFFLINE = auto()
    PACK_BLOCKED = auto()
    BLIND = auto()
    STOPPING = auto()
    RISING = auto()
    ABSORPTION = auto()
    FLOAT = auto()


class FullCharge(StrEnum):
    """Why a full charge is due."""

    UNCERTAINTY = auto()
    BALANCE = auto()
    COMMAND = auto()


class Condition(StrEnum):
    """The alarms and warnings that inverters know."""

    HIGH_VOLTAGE = auto()
    LOW_VOLTAGE = auto()
    HOT = auto()
    COLD = auto()
    CHARGE_OVERCURRENT = auto()
    DISCHARGE_OVERCURRENT = auto()
    SHORT_CIRCUIT = auto()
    IMBALANCE = auto()
    INTERNAL = auto()


class Limit(NamedTuple):
    value: float
    cause: Cause


class InverterStatus(NamedTuple):
    phase: Phase
    charge_voltage_v: float
    charge_voltage_cause: Cause
    charge_current_a: float
    charge_current_cause: Cause
    discharge_current_a: float
    discharge_current_cause: Cause
    discharge_voltage_v: float
    soc: float
    """As sent: 1 only when a charge has ended."""
    soc_target: float
    full_charge: FullCharge | None
    grid_charge: bool
    alarms: tuple[Condition, ...]
    warnings: tuple[Condition, ...]


class Extreme(NamedTuple):
    value: float
    place: str
    """Such as `P2 C14`: at most 8 characters."""


class Telemetry(NamedTuple):
    """The bank's readings, which go along with the limits."""

    voltage_v: float
    current_a: float
    temperature_c: float
    soh: float
    installed_ah: float
    online_ah: float
    energy_in_wh: float
    energy_out_wh: float
    lowest_cell_v: Extreme
    highest_cell_v: Extreme
    coldest_c: Extreme
    hottest_c: Extreme
    packs_online: int
    packs_offline: int
    packs_blocking_charge: int
    packs_blocking_discharge: int

"""The `[charger]` table. `limits` fills it in and cross-checks it."""

from typing import Literal

from pydantic import Field

from bmsd.settings import Settings


class ChargerSettings(Settings):
    supply_v: float = Field(gt=0, le=2000)
    """The converter's input voltage. A source that measures it makes the regulator quicker."""
    current_a: float = Field(ge=0.001, le=10_000)
    """The charge current of the pack, and the most that a command can ask for."""
    max_converter_a: float | None = Field(None, gt=0)
    """The most for battery and loads together, as estimated; by default twice `current_a`."""
    profile: Literal["cc-cv", "five-stage"] = "cc-cv"
    """Constant current then constant voltage, or five falling steps of current."""
    soc_target: float = Field(1.0, gt=0, le=1)
    """Where the charge stops, and the most that a command can ask for. 1 charges to full."""
    sigma_margin: float = Field(2.0, ge=0, le=5)
    """A charge to a target below 1 also ends when SOC plus this many σ is 0.015 above it."""
    restart_drop: float = Field(0.05, ge=0.01, le=0.9)
    """How far SOC must fall after a charge before the next one starts."""
    voltage_v: float | None = Field(None, gt=0)
    """The charge voltage of the pack; by default `max_cell_v` times the cells in series."""
    tail_current_a: float | None = Field(None, gt=0)
    """Full means this current at the charge voltage; by default C/20, at most `current_a`/4."""
    precharge_current_a: float | None = Field(None, gt=0)
    """For a deeply discharged cell; by default C/10, at most `current_a`."""
    max_time_h: float | None = Field(None, gt=0, le=10_000)
    """Ends a charge; by default 2 h more than three times what a charge from empty needs."""
    max_charge_ah: float | None = Field(None, gt=0)
    """A charge that takes more is a fault; by default 1.3 times the capacity."""
    max_duty: float = Field(0.95, gt=0, le=1)
    """The most that the converter's gate driver allows."""
    supply_tolerance: float = Field(0.15, ge=0.02, le=0.5)
    """How far the supply may differ from `supply_v`, as a fraction. No deeper sag is followed."""
    min_loop_ohm: float | None = Field(None, ge=0.001, le=10)
    """The least resistance of converter, wires and pack together; 0.027 for one 18650."""
    current_floor_a: float | None = Field(None, gt=0)
    """A smaller current may be the sensor's noise or offset; by default about `current_a`/10."""
    without_temperature: bool = False
    """Charge although no temperature is measured, and so with no guard against frost or heat."""
    other_chargers: bool = False
    """Something else also charges through the current sensor, so current at duty 0 is no fault."""

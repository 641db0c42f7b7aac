"""The `[inverter]` keys that set the limits. `levels` fills them in and cross-checks them."""

from pydantic import Field

from bmsd.settings import Settings

LOWEST_SOC_TARGET = 0.3


class InverterSettings(Settings):
    max_charge_a: float = Field(ge=0.1, le=3000)
    """Of the whole bank."""
    max_discharge_a: float = Field(ge=0.1, le=3000)
    """Of the whole bank."""
    absorption_cell_v: float | None = Field(None, gt=0)
    """By default 3.45 for LFP and 4.1 for NMC."""
    float_cell_v: float | None = Field(None, gt=0)
    """By default 3.375 for LFP and 4.05 for NMC."""
    empty_cell_v: float | None = Field(None, gt=0)
    """Discharge ends here; by default 2.8 for LFP and 3.2 for NMC."""
    tail_c_rate: float = Field(0.03, ge=0.001, le=0.5)
    """Absorption ends below this current, if the cells are balanced."""
    balanced_spread_v: float = Field(0.03, ge=0.001, le=0.5)
    """Balanced cells are this close."""
    max_absorption_s: float = Field(7200.0, ge=1, le=86_400)
    """Absorption ends after this long in any case."""
    soc_target: float = Field(1.0, ge=LOWEST_SOC_TARGET, le=1)
    """Charging stops here unless a full charge is due."""
    full_charge_sigma: float = Field(0.05, ge=0.005, le=0.5)
    """A wider σ makes a full charge due."""
    full_charge_from_grid: bool = False
    """Ask the inverter to force a full charge that is due."""
    grid_charge_below_soc: float | None = Field(None, gt=0, le=0.9)
    """Force a charge of five points from here."""
    blind_discharge_s: float = Field(1800.0, ge=0, le=86_400)
    """How long discharge goes on without samples."""
    min_discharge_temperature_c: float = Field(-20.0, ge=-50, le=10)
    """No discharge below this."""
    without_temperature: bool = False
    """Charge although no temperature is measured."""

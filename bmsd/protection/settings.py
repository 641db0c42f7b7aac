"""The `[protection]` table. `limits` fills it in and cross-checks it."""

from pydantic import Field

from bmsd.settings import Settings


class ProtectionSettings(Settings):
    max_cell_v: float | None = Field(None, gt=0)
    """Lowers the cell file's `max_v`."""
    min_cell_v: float | None = Field(None, gt=0)
    """Raises the cell file's `min_v`."""
    max_charge_a: float | None = Field(None, gt=0)
    """By default 1.5 times `current_a`; where something else charges, as `max_discharge_a`."""
    max_discharge_a: float | None = Field(None, gt=0)
    """By default 3 C; for cells below 40 Ah, 120 A a cell, at most 10 C (NMC) or 20 C (LFP)."""
    max_temperature_c: float = Field(60.0, ge=20, le=90)
    """Too hot for any use."""
    min_charge_temperature_c: float = Field(0.0, ge=-30, le=30)
    """No charge below this; the current is reduced within 10 K of it."""
    max_charge_temperature_c: float | None = Field(None, ge=10, le=60)
    """No charge above this; the current is reduced within 5 K of it. By default 45."""
    stuck_s: float = Field(30.0, ge=5, le=3600)
    """How long current and voltage may both stay the same while charging."""

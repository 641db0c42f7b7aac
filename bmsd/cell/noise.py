"""How far a cell's model can be trusted."""

from pydantic import Field

from bmsd.settings import Settings


class Noise(Settings):
    """Standard deviations, for one cell."""

    voltage_v: float = Field(0.005, gt=0)
    """The part of the voltage error that changes from one second to the next."""
    slow_voltage_v: float = Field(0.008, gt=0)
    """The part of the voltage error that lasts for minutes, the OCV's error included."""
    resistance_fraction: float = Field(0.1, gt=0)
    """The error of the resistances, as a fraction of them."""

"""What protection and charge control decide on one sample."""

from typing import NamedTuple


class ChargerStatus(NamedTuple):
    phase: str
    setpoint_a: float
    duty: float
    enabled: bool
    soc_target: float
    current_limit_a: float


class Control(NamedTuple):
    faults: tuple[str, ...] = ()
    """Trips that stand. The duty is 0 while there is one."""
    warnings: tuple[str, ...] = ()
    charger: ChargerStatus | None = None

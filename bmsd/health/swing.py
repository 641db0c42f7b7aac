"""Finds whole charges, or whole discharges, in a stream of samples."""

from dataclasses import dataclass

from bmsd.cell.interface import Drive

CHARGE, DISCHARGE = 1, -1
REST_C_RATE = 0.01
REST_S = 300.0
REVERSAL_SOC = 0.02
"""A smaller flow the other way, such as regenerative braking, does not end a swing."""
MIN_SPAN_SOC = 0.3
"""Over less, the errors of the two SOC estimates outweigh years of ageing."""


@dataclass
class Swing:
    """Charge and SOC count in the swing's own direction, so both are positive."""

    start_soc: float
    counted_ah: float = 0.0
    furthest_ah: float = 0.0
    span_soc: float = 0.0
    """The change of SOC up to the furthest point."""
    flowing_s: float = 0.0
    idle_s: float = 0.0

    def add(self, direction: int, drive: Drive, soc: float, capacity_ah: float) -> bool:
        """Take one sample, and say whether the swing is over."""
        current_a = direction * drive.current_a
        self.counted_ah += current_a * drive.dt_s / 3600
        flowing = current_a > REST_C_RATE * capacity_ah
        if flowing:
            self.flowing_s += drive.dt_s
            self.idle_s = 0.0
        else:
            self.idle_s += drive.dt_s
        resting = abs(current_a) <= REST_C_RATE * capacity_ah
        # A rest at the far end belongs to the swing: that is where the SOC is known best.
        if self.counted_ah >= self.furthest_ah or resting:
            self.furthest_ah = self.counted_ah
            self.span_soc = direction * (soc - self.start_soc)
        return (
            self.flowing_s == 0
            or self.counted_ah < self.furthest_ah - REVERSAL_SOC * capacity_ah
            or (self.idle_s >= REST_S and self.span_soc >= MIN_SPAN_SOC)
        )

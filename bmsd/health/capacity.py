"""Capacity from the charge that flows between two SOC estimates.

Both methods are from Imran, Li and Flaih, "An Enhanced Lithium-Ion Battery Model for Estimating
the State of Charge and Degraded Capacity Using an Optimized Extended Kalman Filter" (2020).
Neither is better than the SOC that it is given: one that only counts charge teaches them nothing.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from bmsd.cell.interface import Drive
from bmsd.cell.parameters import Cell
from bmsd.health.swing import CHARGE, DISCHARGE, MIN_SPAN_SOC, Swing

START_SIGMA = 0.1
"""Of the configured capacity, as a share of it."""
AGEING_SIGMA = 0.003
"""The change of capacity in one full cycle, as a share."""
SPAN_SIGMA = 0.03
"""The error of a difference between two SOC estimates."""
REPEATING_SIGMA = 0.02
"""The share of error that every cycle repeats (sensor gain, OCV curve), and no mean removes."""
PLAUSIBLE = (0.4, 1.5)
"""A measurement outside these shares of the configured capacity comes from a wrong SOC."""
SETTLING_S = 600.0
"""After a start or a gap the SOC moves because the filter converges, not because charge flows."""


class CapacityEstimator(ABC):
    """Takes the values of one cell, and revises its estimate when a swing ends."""

    direction: ClassVar[int]

    def __init__(self, cell: Cell) -> None:
        self._rated_ah = cell.capacity_ah
        self.capacity_ah = cell.capacity_ah
        self._variance = (START_SIGMA * cell.capacity_ah) ** 2
        self._settling_s = SETTLING_S
        self._swing: Swing | None = None

    @property
    def capacity_sigma_ah(self) -> float:
        return math.sqrt(self._variance + (REPEATING_SIGMA * self.capacity_ah) ** 2)

    def step(self, drive: Drive, voltage_v: float, soc: float) -> None:
        if self._swing is None:
            self._settling_s -= drive.dt_s
            if self._settling_s <= 0:
                self._begin(soc)
        elif self._swing.add(self.direction, drive, soc, self._rated_ah):
            if self._swing.span_soc >= MIN_SPAN_SOC:
                self._variance += self._swing.span_soc * (AGEING_SIGMA * self._rated_ah) ** 2
                self._revise(self._swing)
            self._begin(soc)

    def interrupt(self) -> None:
        """Charge flowed uncounted, or the SOC was overruled: the present swing is void."""
        self._swing = None
        self._settling_s = SETTLING_S

    def save(self) -> dict[str, Any]:
        """Plain JSON values from which `restore` continues exactly."""
        return {
            "capacity_ah": self.capacity_ah,
            "variance": self._variance,
            "settling_s": self._settling_s,
            "swing": asdict(self._swing) if self._swing else None,
        }

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Raises ValueError, KeyError or TypeError, and changes nothing, if `saved` is unfit."""
        own = _numbers({key: saved[key] for key in ("capacity_ah", "variance", "settling_s")})
        if own["capacity_ah"] <= 0 or own["variance"] <= 0:
            raise ValueError("a capacity and its variance are positive")
        self._swing = None if saved["swing"] is None else Swing(**_numbers(saved["swing"]))
        self.capacity_ah, self._variance, self._settling_s = own.values()

    def _begin(self, soc: float) -> None:
        self._swing = Swing(soc)

    def _measure(self, charge_ah: float, span_soc: float) -> tuple[float, float] | None:
        """A capacity and its variance, if they are plausible."""
        lowest, highest = (share * self._rated_ah * span_soc for share in PLAUSIBLE)
        if not lowest < charge_ah < highest:
            return None
        return charge_ah / span_soc, (self.capacity_ah * SPAN_SIGMA / span_soc) ** 2

    @abstractmethod
    def _revise(self, swing: Swing) -> None: ...


class KalmanCapacity(CapacityEstimator):
    """The paper's baseline: a scalar Kalman filter on the capacity of each discharge."""

    direction = DISCHARGE

    def _revise(self, swing: Swing) -> None:
        if measurement := self._measure(swing.furthest_ah, swing.span_soc):
            measured_ah, noise = measurement
            gain = self._variance / (self._variance + noise)
            self.capacity_ah += gain * (measured_ah - self.capacity_ah)
            self._variance *= 1 - gain


PROPORTIONAL_GAIN = 0.43e-3
INTEGRAL_GAIN_PER_S = 0.08e-3
LOW_PASS_RAD_PER_S = 10.0
LAST_STAGE_SHARE = 0.25
"""Of a charge's peak current: between the fourth stage (0.3) and the fifth (0.2)."""
LAST_STAGE_SOC = 0.9
"""Below this, a falling current is a cloud over the panels and not the end of a charge."""


@dataclass
class _Compensator:
    end_v: float
    """The highest voltage of the last charge that reached its last stage."""
    integral_ah: float = 0.0
    smooth_v: float = 0.0
    peak_a: float = 0.0
    last_stage_v: float = 0.0
    """The highest so far in this charge; 0 before its last stage."""


class EndOfChargeCapacity(CapacityEstimator):
    """Equations 9 to 12: capacity in proportion to the end-of-charge voltage, PI-compensated.

    Departures from the paper: the compensator's error is measured minus estimated, since as
    printed it runs away; and the count spans the whole charge, since the fourth stage alone moves
    the SOC by little more than its error, and most chargers have no such stage.
    """

    direction = CHARGE

    def __init__(self, cell: Cell) -> None:
        super().__init__(cell)
        self._max_v = cell.max_v
        self._loop = _Compensator(end_v=cell.max_v)

    def step(self, drive: Drive, voltage_v: float, soc: float) -> None:
        loop = self._loop
        loop.smooth_v -= math.expm1(-LOW_PASS_RAD_PER_S * drive.dt_s) * (voltage_v - loop.smooth_v)
        loop.peak_a = max(loop.peak_a, drive.current_a)
        if soc > LAST_STAGE_SOC and 0 < drive.current_a <= LAST_STAGE_SHARE * loop.peak_a:
            loop.last_stage_v = max(loop.last_stage_v, loop.smooth_v)
        super().step(drive, voltage_v, soc)

    def save(self) -> dict[str, Any]:
        return super().save() | {"compensator": asdict(self._loop)}

    def restore(self, saved: Mapping[str, Any]) -> None:
        loop = _Compensator(**_numbers(saved["compensator"]))
        super().restore(saved)
        self._loop = loop

    def _begin(self, soc: float) -> None:
        super()._begin(soc)
        self._loop.peak_a = self._loop.last_stage_v = 0.0

    def _revise(self, swing: Swing) -> None:
        loop = self._loop
        if loop.last_stage_v:
            loop.end_v = min(loop.last_stage_v, self._max_v)
        self.capacity_ah = self._rated_ah * loop.end_v / self._max_v + loop.integral_ah
        if measurement := self._measure(swing.furthest_ah, swing.span_soc):
            measured_ah, noise = measurement
            error_ah = measured_ah - self.capacity_ah
            # The closed loop, solved exactly over the time that the charge took.
            settled = -math.expm1(-INTEGRAL_GAIN_PER_S * swing.flowing_s / (1 + PROPORTIONAL_GAIN))
            gain = (settled + PROPORTIONAL_GAIN) / (1 + PROPORTIONAL_GAIN)
            loop.integral_ah += settled * error_ah
            self.capacity_ah += gain * error_ah
            self._variance = (1 - gain) ** 2 * self._variance + gain**2 * noise


def _numbers(saved: Mapping[str, Any]) -> dict[str, float]:
    numbers = {key: float(value) for key, value in dict(saved).items()}
    if not all(map(math.isfinite, numbers.values())):
        raise ValueError("a saved value is not finite")
    return numbers


CLOSED_LOOP = "closed-loop"
"""`end-of-charge`, whose estimate also sets the filter's capacity and resistance (equation 8)."""
CAPACITY_METHODS: dict[str, Callable[[Cell], CapacityEstimator]] = {
    "end-of-charge": EndOfChargeCapacity,
    "kalman": KalmanCapacity,
    CLOSED_LOOP: EndOfChargeCapacity,
}

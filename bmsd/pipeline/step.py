"""The step from a sample to a snapshot. It has no I/O and no clock, so a log reproduces it."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.cell.interface import Array
from bmsd.charging.settings import ChargerSettings
from bmsd.charging.supervisor import Supervisor
from bmsd.errors import UserError
from bmsd.health.capacity import CAPACITY_METHODS, CLOSED_LOOP
from bmsd.health.energy import EnergyMeter
from bmsd.health.report import Health, HealthAssessor
from bmsd.pipeline.estimator import Estimation, PackEstimator
from bmsd.pipeline.screen import Screen
from bmsd.protection.settings import ProtectionSettings
from bmsd.sample import Sample
from bmsd.sample_block import SampleBlock
from bmsd.snapshot import Belief, Snapshot


class Pipeline:
    def __init__(
        self,
        battery: Battery,
        estimation: Estimation,
        charger: ChargerSettings | None = None,
        protection: ProtectionSettings | None = None,
    ) -> None:
        self.battery = battery
        self.estimation = estimation
        self._counters: Counter[str] = Counter()
        self.screen = Screen(battery, self._counters)
        self.estimator = PackEstimator(battery, estimation)
        self.supervisor = Supervisor(battery, charger, protection or ProtectionSettings())
        self._meter = EnergyMeter()
        self._assessor = HealthAssessor(battery)
        method = estimation.capacity_method
        self._capacity = CAPACITY_METHODS[method](battery.cell) if method else None
        self._latest: tuple[Sample, Belief] | None = None
        self.watched_s = 0.0
        """The last accepted step, or 0 where it was a gap."""

    def step(self, sample: Sample, arrival_s: float | None = None) -> Snapshot:
        """With `arrival_s`, the host's time, a charger ignores samples that waited in a buffer."""
        self._counters["samples"] += 1
        screened = self.screen.check(sample)
        if screened is None:
            return Snapshot(sample, None, self.supervisor.step(sample, None, arrival_s))

        clean, dt_s, is_gap = screened
        if is_gap:
            self.skip(dt_s)
        belief = self.estimator.step(clean, dt_s)
        estimate = belief.estimate
        self.watched_s = 0.0 if is_gap else dt_s
        self._meter.add(clean, self.watched_s)
        if estimate.was_reset:
            self._counters["filter_resets"] += 1
            self._interrupt_capacity()
        if self._capacity:
            cell_v = clean.voltage_v / self.battery.series
            self._capacity.step(self.estimator.drive, cell_v, estimate.soc)
            self._feed_capacity_back()
        self._latest = clean, belief
        # Protection gets the sample as it came, with whatever the screen took out.
        return Snapshot(clean, belief, self.supervisor.step(sample, estimate, arrival_s))

    @property
    def takes_blocks(self) -> bool:
        """Whether `run_steady` may stand in for `step`."""
        is_plain = self._capacity is None and self.supervisor.control.charger is None
        return is_plain and self.estimator.takes_blocks

    def run_steady(self, block: SampleBlock) -> tuple[Array, ...] | None:
        """`step` without protection, for `blocks.run_block`. None where the filter failed."""
        dt_s = self.screen.timeline.steps_to(block.time_s)
        if (estimated := self.estimator.run(block, dt_s)) is None:
            return None
        self.screen.timeline.advance_steadily(block.time_s)
        self._counters["samples"] += len(block)
        self._meter.add_block(block, dt_s)
        return dt_s, *estimated

    def skip(self, duration_s: float) -> None:
        """Nobody watched the battery for this long before the next sample."""
        self.estimator.skip(duration_s)
        self._interrupt_capacity()

    def set_soc(self, soc: float) -> None:
        if not 0 <= soc <= 1:
            raise UserError(f"the SOC is a fraction from 0 to 1, not {soc:g}")
        self.estimator.set_soc(soc)
        self._interrupt_capacity()

    def counters(self) -> dict[str, int]:
        counters = dict(self._counters) | self.supervisor.counters()
        if (outliers := self.estimator.extras().get("outliers")) is not None:
            counters["outliers"] = int(outliers.max())
        return counters

    def health(self) -> Health | None:
        """As of the last accepted sample; None before the first."""
        if self._latest is None:
            return None
        sample, belief = self._latest
        learned: dict[str, Array] = dict(self.estimator.extras())
        if self._capacity:
            learned["capacity_ah"] = np.array([self._capacity.capacity_ah])
            learned["capacity_sigma_ah"] = np.array([self._capacity.capacity_sigma_ah])
        limits_a = self.supervisor.current_limits_a(sample)
        return self._assessor.assess(
            sample, self.estimator.drive, belief, learned, self._meter, limits_a
        )

    def save(self) -> dict[str, Any]:
        method = self.estimation.capacity_method
        return {
            "estimator": self.estimator.save(),
            "capacity": {method: self._capacity.save()} if self._capacity else {},
            "supervisor": self.supervisor.save(),
            "energy": self._meter.save(),
            "counters": dict(self._counters),
        }

    def restore(self, saved: Mapping[str, Any]) -> bool:
        """False where the filter kept only the SOC. After an error, take a new pipeline."""
        self.supervisor.restore(saved["supervisor"])
        self._meter.restore(saved["energy"])
        self._counters.update({name: int(count) for name, count in saved["counters"].items()})
        if self._capacity and self.estimation.capacity_method in saved["capacity"]:
            self._capacity.restore(saved["capacity"][self.estimation.capacity_method])
            self._feed_capacity_back()
        return saved["estimator"] is None or self.estimator.restore(saved["estimator"])

    def _feed_capacity_back(self) -> None:
        if self._capacity and self.estimation.capacity_method == CLOSED_LOOP:
            self.estimator.set_capacity(self._capacity.capacity_ah)

    def _interrupt_capacity(self) -> None:
        """A jump of the SOC is no measure of capacity."""
        if self._capacity:
            self._capacity.interrupt()

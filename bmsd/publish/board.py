"""Where the control loop leaves its latest result, for publishers to take in their own time."""

import time
from bisect import bisect_left
from collections.abc import Callable, Mapping
from typing import NamedTuple, Protocol

from bmsd.charging.status import Control
from bmsd.health.report import Health
from bmsd.health.usage import UsageMeter
from bmsd.publish.message import (
    BmsPart,
    CellsPart,
    ChargerPart,
    InverterPart,
    PackPart,
    StateMessage,
)
from bmsd.sample import Sample
from bmsd.snapshot import Belief
from bmsd.version import __version__


class Entry(NamedTuple):
    unix_time_s: float
    sample: Sample
    belief: Belief
    control: Control


class Figures(Protocol):
    """What is worked out only when it is published."""

    def health(self) -> Health | None: ...

    def counters(self) -> dict[str, int]: ...


class StepTimes:
    """A histogram of the time from a sample to its duty write."""

    BOUNDS_S = (0.0001, 0.0002, 0.0005, 0.001, 0.002, 0.005, 0.02, 0.1)

    def __init__(self) -> None:
        self.counts = [0] * (len(self.BOUNDS_S) + 1)
        """For each bound, and for all beyond the last; not cumulative."""
        self.total_s = 0.0

    def add(self, duration_s: float) -> None:
        self.counts[bisect_left(self.BOUNDS_S, duration_s)] += 1
        self.total_s += duration_s


class Board:
    def __init__(self, name: str, filter_name: str, figures: Figures, control: Control) -> None:
        self.name = name
        self.filter_name = filter_name
        self._figures = figures
        self.control = control
        self.latest: Entry | None = None
        self.online = False
        """Accepted samples are arriving."""
        self.inverter: InverterPart | None = None
        self.packs: list[PackPart] | None = None
        self.usage: UsageMeter | None = None
        """That of the board's logbook, where it has one."""
        self.step_times = StepTimes()
        self.other_counters: list[Mapping[str, int]] = []
        """Those of the source, the recorder and the publishers."""
        self.listeners: list[Callable[[bool], None]] = []
        """Called in the control step, so they only take note. True marks news that is urgent."""
        self._posted_at_s = 0.0

    def post(self, sample: Sample, belief: Belief, control: Control) -> None:
        self._posted_at_s = time.monotonic()
        self.latest = Entry(time.time(), sample, belief, control)
        self._announce(control, online=True)

    def amend(self, control: Control, *, online: bool) -> None:
        """Something changed without a new estimate."""
        if (control, online) != (self.control, self.online):
            if self.latest:
                self.latest = self.latest._replace(control=control)
            self._announce(control, online)

    def show_bank(self, inverter: InverterPart | None, packs: list[PackPart] | None) -> None:
        """They go out with the next entry; while offline there is none, so a change is news."""
        has_changed = (inverter, packs) != (self.inverter, self.packs)
        self.inverter, self.packs = inverter, packs
        if has_changed and self.latest and not self.online:
            self._announce(self.control, online=False)

    def age_s(self) -> float | None:
        """Since the last accepted sample."""
        return time.monotonic() - self._posted_at_s if self.latest else None

    def condition(self) -> dict[str, object]:
        """What can be said even before the first sample."""
        age_s = self.age_s()
        return {
            "name": self.name,
            "version": __version__,
            "status": "online" if self.online else "waiting" if age_s is None else "stale",
            "age_s": None if age_s is None else round(age_s, 3),
            "faults": self.control.faults,
        }

    def counters(self) -> dict[str, int]:
        counters = self._figures.counters()
        for others in self.other_counters:
            # A copy, because the recorder counts on a thread of its own.
            counters.update(dict(others))
        return counters

    def message(self, entry: Entry | None = None) -> StateMessage | None:
        """Of the latest entry by default; None before the first sample."""
        entry, health = entry or self.latest, self._figures.health()
        if entry is None or health is None:
            return None
        unix_time_s, sample, belief, control = entry
        estimate = belief.estimate
        return StateMessage(
            time=round(unix_time_s, 3),
            sample_time_s=sample.time_s,
            soc=estimate.soc,
            soc_sigma=estimate.soc_sigma,
            converged=estimate.converged,
            state_names=list(belief.state_names),
            state=belief.state.tolist(),
            covariance=belief.covariance.tolist(),
            current_a=sample.current_a,
            voltage_v=sample.voltage_v,
            predicted_voltage_v=estimate.predicted_voltage_v,
            power_w=sample.current_a * sample.voltage_v,
            temperature_c=sample.temperature_c,
            filter=self.filter_name,
            faults=list(control.faults),
            warnings=list(control.warnings),
            health=health,
            counters=self.counters(),
            charger=ChargerPart.model_validate(control.charger) if control.charger else None,
            cells=_cells_part(sample, belief),
            bms=BmsPart.model_validate(sample.bms) if sample.bms else None,
            usage=self.usage.usage() if self.usage else None,
            inverter=self.inverter,
            packs=self.packs,
        )

    def _announce(self, control: Control, online: bool) -> None:
        urgent = online != self.online or control.faults != self.control.faults
        self.control, self.online = control, online
        for listener in self.listeners:
            listener(urgent)


def _cells_part(sample: Sample, belief: Belief) -> CellsPart | None:
    socs, sigmas = belief.cell_socs, belief.cell_soc_sigmas
    if socs is None or sigmas is None:
        return None
    return CellsPart(
        soc=socs.tolist(),
        soc_sigma=sigmas.tolist(),
        voltage_v=list(sample.cell_voltages_v),
        weakest=belief.weakest_cell + 1,
        imbalance=float(socs.max() - socs.min()),
    )

"""The step from the packs' snapshots to the bank's. The caller brings the time."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import ConfigDict, TypeAdapter

from bmsd.charging.inverter.cycle import NEVER_S, Cycle
from bmsd.charging.inverter.decide import Decision, decide
from bmsd.charging.inverter.levels import Levels, cell_levels
from bmsd.charging.inverter.readings import BankReading
from bmsd.charging.inverter.settings import LOWEST_SOC_TARGET, InverterSettings
from bmsd.charging.inverter.status import FullCharge, InverterStatus, Telemetry
from bmsd.charging.status import Control
from bmsd.errors import UserError, require
from bmsd.health.report import Health
from bmsd.pipeline.bank import totals
from bmsd.pipeline.bank.member import Member, Pack
from bmsd.pipeline.bank.soc import BankSoc, PackCharge
from bmsd.sample import Sample
from bmsd.snapshot import Belief, Snapshot

VERSION = 1
START_WAIT_S = 10.0
"""After the first sample, also after a silence of all, how long the other packs are waited for."""
# Of a longer step, as in a log with a hole, no more counts as absorption or as time to rise.
_LONGEST_STEP_S = 120.0


class BankSnapshot(NamedTuple):
    sample: Sample
    belief: Belief
    """Like `sample`, the last there was while no pack is online."""
    control: Control
    online: bool
    inverter: InverterStatus | None


class Bank:
    def __init__(self, packs: Sequence[Pack], inverter: InverterSettings | None = None) -> None:
        self._members = [Member(pack) for pack in packs]
        kinds = {(p.pipeline.battery.series, p.pipeline.battery.cell.chemistry) for p in packs}
        require(len(kinds) == 1, "packs in parallel need the same series and the same chemistry")
        self.levels: Levels | None = None
        if inverter:
            limits = [member.limits for member in self._members]
            self.levels = cell_levels(inverter, packs[0].pipeline.battery.cell.chemistry, limits)
        self.cycle = Cycle()
        self.latest: BankSnapshot | None = None
        self._soc = BankSoc()
        self._decision: Decision | None = None
        self._counted: list[Member] = []
        self._first_sample_s: float | None = None
        self._heard_s = [-math.inf] * len(packs)
        self._time_s = 0.0

    def take(self, index: int, snapshot: Snapshot, time_s: float) -> None:
        """What one pack's pipeline gave. `time_s` is on the clock that `step` is given."""
        if snapshot.belief:
            self._members[index].take(snapshot.sample, snapshot.belief, snapshot.control, time_s)
            self._heard_s[index] = time_s
            if self._first_sample_s is None:
                self._first_sample_s = time_s

    def lose(self, index: int) -> None:
        """That pack's samples have stopped."""
        was_online, self._members[index].online = self._members[index].online, False
        # Packs on one link time out in turn, and the last of them must not pass for the bank.
        if was_online and max(self._heard_s) < (self._heard_s[index] + self._time_s) / 2:
            for member in self._members:
                member.online = False
        if not any(member.online for member in self._members):
            self._first_sample_s = None

    def step(self, time_s: float) -> BankSnapshot | None:
        """Call it about once a second, with or without samples. None until there is a bank."""
        members = self._members
        online = [member for member in members if member.online]
        waited_s = 0.0 if self._first_sample_s is None else time_s - self._first_sample_s
        is_resuming = self.latest is None or not self.latest.online
        if is_resuming and len(online) < len(self._counted or members) and waited_s < START_WAIT_S:
            online = []
        if self.latest is None:
            if not online:
                return None
            self._time_s = time_s
        elapsed_s, self._time_s = max(time_s - self._time_s, 0.0), time_s
        dt_s = min(elapsed_s, _LONGEST_STEP_S)
        self.skip(elapsed_s - dt_s)

        if online:
            self._counted = online
            sample, belief = self._combine(time_s, dt_s)
        elif self.latest:
            sample, belief = self.latest.sample, self.latest.belief
        if self.levels:
            reading = BankReading(
                packs=tuple(member.reading() for member in self._counted),
                blind_s=None if online else time_s - max(self._heard_s),
                is_whole=len(self._counted) == len(members),
                installed_ah=sum(member.limits.capacity_ah for member in members),
                soc=belief.estimate.soc,
                soc_sigma=belief.estimate.soc_sigma,
            )
            self._decision = decide(self.levels, self.cycle, self._decision, reading, dt_s)
            self.cycle = self._decision.cycle
        status = self._decision.status if self._decision else None
        control = totals.bank_control(members)
        self.latest = BankSnapshot(sample, belief, control, bool(online), status)
        return self.latest

    def skip(self, duration_s: float) -> None:
        """Nobody watched for this long."""
        if duration_s > 0:
            since_full_s = min(self.cycle.since_full_s + duration_s, NEVER_S)
            self.cycle = self.cycle._replace(since_full_s=since_full_s, tail_s=0.0)

    def set_soc_target(self, soc: float) -> None:
        most = self._commanded().settings.soc_target
        require(
            LOWEST_SOC_TARGET <= soc <= most,
            f"the SOC target is a fraction from {LOWEST_SOC_TARGET:g} to {most:g}, not {soc:g}",
        )
        self.cycle = self.cycle._replace(commanded_soc_target=None if soc == most else soc)

    def set_full_charge(self, wanted: bool) -> None:
        """One that bmsd asks for itself comes back for as long as its reason holds."""
        self._commanded()
        self.cycle = self.cycle._replace(full_charge=FullCharge.COMMAND if wanted else None)

    def packs(self) -> tuple[totals.PackStatus, ...]:
        return tuple(map(totals.pack_status, self._members))

    def telemetry(self) -> Telemetry | None:
        return self.latest and totals.telemetry(self._members, self._counted, self.latest.sample)

    def health(self) -> Health | None:
        return totals.bank_health(self._members, self._counted) if self._counted else None

    def counters(self) -> dict[str, int]:
        counters: Counter[str] = Counter()
        for member in self._members:
            counters.update(member.pipeline.counters())
        return dict(counters)

    def save(self) -> dict[str, Any]:
        return {"version": VERSION, "cycle": self.cycle._asdict()}

    def restore(self, saved: Mapping[str, Any]) -> None:
        """Raises ValueError, and changes nothing, if `saved` is unfit."""
        if saved.get("version") != VERSION:
            raise ValueError(f"it has version {saved.get('version')}, not {VERSION}")
        adapter = TypeAdapter(Cycle, config=ConfigDict(allow_inf_nan=False))
        cycle = adapter.validate_python(saved.get("cycle"))
        if min(cycle.absorbed_s, cycle.tail_s, cycle.since_full_s, cycle.full_soc) < 0:
            raise ValueError("a time is negative")
        most = self.levels.settings.soc_target if self.levels else 1.0
        if not LOWEST_SOC_TARGET <= (cycle.commanded_soc_target or 0) < most:
            cycle = cycle._replace(commanded_soc_target=None)
        self.cycle = cycle

    def _combine(self, time_s: float, dt_s: float) -> tuple[Sample, Belief]:
        online, charges = self._counted, {}
        sample = totals.bank_sample(online, time_s)
        c_rate = sample.current_a / sum(member.limits.capacity_ah for member in online)
        for member in online:
            member.refresh_health(time_s)
            member.note_sharing(c_rate, dt_s)
            soc, sigma = member.belief.estimate[:2]
            charges[member.name] = PackCharge(soc, sigma, member.health.capacity_ah)
        return sample, totals.bank_belief(online, *self._soc.step(charges, dt_s))

    def _commanded(self) -> Levels:
        if self.levels is None:
            raise UserError("there is no inverter; add [inverter] to the configuration")
        return self.levels

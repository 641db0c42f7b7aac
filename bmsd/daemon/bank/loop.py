"""Steps the bank once a second, apart from the packs' own steps, and tells the inverter."""

import asyncio
import logging
import time
from collections.abc import Sequence
from functools import partial
from typing import NoReturn

from bmsd.charging.inverter.decide import on_stopping
from bmsd.charging.inverter.status import Cause, InverterStatus
from bmsd.charging.status import Control
from bmsd.daemon.bank.store import CycleStore
from bmsd.daemon.config import Config
from bmsd.daemon.host.locks import locked_state
from bmsd.daemon.pack import Pack
from bmsd.daemon.state.disk import state_path
from bmsd.daemon.tasks import FAREWELL_S, Tasks
from bmsd.publish.board import Board
from bmsd.publish.message import InverterPart, PackPart
from bmsd.sample import Sample
from bmsd.snapshot import Snapshot

log = logging.getLogger(__name__)

PERIOD_S = 1.0


class BankLoop:
    def __init__(self, config: Config, packs: Sequence[Pack], tasks: Tasks) -> None:
        self._config, self._packs, self._tasks = config, packs, tasks
        self.bank = config.new_bank([pack.pipeline for pack in packs])
        self.board = packs[0].board
        """The bank's; a lone battery's own."""
        if config.packs:
            tasks.enter_context(locked_state(config.state_dir, config.name))
            self.board = Board(config.name, config.estimation.filter, self.bank, Control())
        self._link = self.store = None
        self._is_virtual = bool(config.inverter and config.inverter.link.is_virtual)
        if config.inverter:
            self._link = config.inverter.link.create(config.name)
            self.board.other_counters.append(self._link.counters)
            # A trial with a first guess is meant to run the same way every time.
            resumes = config.source.live or config.estimation.soc0 is None
            path = state_path(config).with_suffix(".inverter.json")
            self.store = CycleStore(path, self.bank, resumes)
            tasks.callback(self.store.close, FAREWELL_S)
        self._taken: list[Sample | None] = [None] * len(packs)
        self._trial_origins_s: dict[int, float] = {}
        self._ahead_s = self._stepped_s = 0.0
        self._status: InverterStatus | None = None
        for index, pack in enumerate(packs):
            pack.board.listeners.append(partial(self._take_note, index))

    def start(self) -> None:
        """Call it after the publishers have started, and before the packs do."""
        if self._link and self._config.inverter:
            self._tasks.spawn(self._link.run())
            self._tasks.push_async_callback(self._link.close)
            inverter = self._config.inverter
            where = inverter.link.describe(self._config.name)
            log.info("the inverter's limits go out as %s, on %s", inverter.protocol, where)
        self._tasks.callback(self._stop)
        self._tasks.spawn(self._run())

    async def _run(self) -> NoReturn:
        due_s = time.monotonic()
        while True:
            # A late turn is not made up for: some inverters mind frames that come too often.
            due_s = max(due_s + PERIOD_S, time.monotonic() + PERIOD_S / 2)
            await asyncio.sleep(due_s - time.monotonic())
            self._announce(self._step())

    def _stop(self) -> None:
        """An inverter keeps the last limits until it misses the battery."""
        status = self._step()
        if status and self.bank.latest:
            self._announce(on_stopping(status, self.bank.latest.sample.voltage_v))

    def _take_note(self, index: int, _urgent: bool) -> None:
        pack = self._packs[index]
        entry = pack.board.latest
        if not pack.board.online:
            self.bank.lose(index)
        elif entry and entry.sample is not self._taken[index]:
            self._taken[index] = entry.sample
            if not pack.config.source.live:
                self._follow_trial(index, entry.sample)
            self.bank.take(
                index, Snapshot(entry.sample, entry.belief, entry.control), self._now_s()
            )
            if self._ahead_s and self._now_s() - self._stepped_s >= PERIOD_S:
                self.bank.step(self._now_s())
                self._stepped_s = self._now_s()

    def _follow_trial(self, index: int, sample: Sample) -> None:
        """A log or a simulation may run faster than the clock, and the bank's time with it."""
        origin_s = self._trial_origins_s.setdefault(index, sample.time_s - self._now_s())
        self._ahead_s = max(self._ahead_s, sample.time_s - origin_s - time.monotonic())

    def _now_s(self) -> float:
        return time.monotonic() + self._ahead_s

    def _step(self) -> InverterStatus | None:
        self._stepped_s = self._now_s()
        snapshot = self.bank.step(self._stepped_s)
        if self.store:
            self.store.note()
        return snapshot.inverter if snapshot else None

    def _announce(self, status: InverterStatus | None) -> None:
        if (snapshot := self.bank.latest) is None:
            return
        inverter = None
        if self._link and status and (readings := self.bank.telemetry()):
            self._link.send(status, readings)
            inverter = InverterPart(
                **status._asdict(), connected=self._link.connected, virtual=self._is_virtual
            )
            _log_changes(self._status, status)
            self._status = status
        if not self._config.packs:
            self.board.show_bank(inverter, None)
            return
        self.board.show_bank(inverter, [PackPart.model_validate(p) for p in self.bank.packs()])
        if snapshot.online:
            self.board.post(snapshot.sample, snapshot.belief, snapshot.control)
        else:
            self.board.amend(snapshot.control, online=False)


def _log_changes(before: InverterStatus | None, after: InverterStatus) -> None:
    def news(status: InverterStatus) -> object:
        return (
            status.phase,
            status.full_charge,
            status.alarms,
            status.discharge_current_cause in (Cause.PACK_OFFLINE, Cause.PACK_BLOCKED),
            status.charge_current_a > 0 or status.charge_current_cause,
            status.discharge_current_a > 0 or status.discharge_current_cause,
        )

    if before is None or news(before) != news(after):
        log.log(
            logging.INFO if after.discharge_current_a and not after.alarms else logging.WARNING,
            "inverter: %s, %.1f V (%s), charge %g A (%s), discharge %g A (%s)%s%s",
            after.phase,
            after.charge_voltage_v,
            after.charge_voltage_cause,
            after.charge_current_a,
            after.charge_current_cause,
            after.discharge_current_a,
            after.discharge_current_cause,
            f"; a full charge is due ({after.full_charge})" if after.full_charge else "",
            f"; alarms: {', '.join(after.alarms)}" if after.alarms else "",
        )

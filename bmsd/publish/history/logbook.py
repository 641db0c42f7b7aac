"""Follows a board, and keeps its plots, its daily totals and its events."""

import asyncio
import time
from datetime import date

from bmsd.cell.battery import Battery
from bmsd.charging.status import Control
from bmsd.health.usage import UsageMeter
from bmsd.pipeline.gaps import GapDetector
from bmsd.publish.board import Board, Entry
from bmsd.publish.history.events import Condition, EventLog
from bmsd.publish.history.file import VERSION, SavedHistory
from bmsd.publish.history.series import Series
from bmsd.sample import BmsView, Sample

_CLOCK_JUMP_S = 60.0
_LATEST_TIME = 1e11
# A solar charger has none every night.
_ROUTINE_WARNINGS = ("no_supply",)
_ROUTINE_PHASES = ("waiting", "done", "off", "fault")


class Logbook:
    def __init__(
        self, board: Board, battery: Battery, saved: SavedHistory, start_time: float | None = None
    ) -> None:
        """With `start_time`, time runs from there at the pace of the samples, as a trial's does."""
        self.board = board
        self.battery = battery
        self.series = Series(saved.spans)
        self.meter = UsageMeter(battery, saved.usage)
        self.log = EventLog(saved.events)
        self.origin = saved.origin
        """The time of the first sample ever."""
        self.changes = 0
        self.is_live = start_time is None
        self._time = 0.0 if start_time is None else max(start_time, saved.time)
        self._sample: Sample | None = None
        self._gaps = GapDetector()
        self._was_online = False
        self._loop = asyncio.get_running_loop()
        self.log.note(self.now(), "started")
        board.usage = self.meter
        board.listeners.append(self._take_note)

    def now(self) -> float:
        return time.time() if self.is_live else self._time

    def save(self) -> SavedHistory:
        """A copy, for another thread to write."""
        return SavedHistory.model_construct(
            version=VERSION,
            origin=self.origin,
            time=self.now(),
            usage=self.meter.save(),
            events=self.log.save(self.now()),
            spans=self.series.save(),
        )

    def _take_note(self, _urgent: bool) -> None:
        board = self.board
        self._loop.call_soon(self._take, board.latest, board.control, board.online)

    def _take(self, entry: Entry | None, control: Control, online: bool) -> None:
        self.changes += 1
        if entry and entry.sample is not self._sample:
            self._add(entry)
        self._was_online = online
        bms = entry.sample.bms if entry and online else None
        self.log.follow(self.now(), _conditions(control, bms))

    def _add(self, entry: Entry) -> None:
        sample, estimate = entry.sample, entry.belief.estimate
        dt_s = max(sample.time_s - self._sample.time_s, 0.0) if self._sample else 0.0
        self._sample = sample
        # As in the pipeline, so that the days add up to its totals.
        is_gap = dt_s > 0 and (self._gaps.is_gap(dt_s) or sample.after_gap)
        watched_s = 0.0 if is_gap else dt_s
        expected = self._time + dt_s
        self._time = now = entry.unix_time_s if self.is_live else min(expected, _LATEST_TIME)
        if self.origin is None:
            self.origin = now
        follows_silence = is_gap or not self._was_online or abs(now - expected) > _CLOCK_JUMP_S
        self.series.add(now, sample, estimate, watched_s, follows_silence)
        if self.meter.add(sample, estimate, watched_s, now, date.fromtimestamp(now)):
            self.log.note(now, "full_charge", sample.bms.soc if sample.bms else None)
        if estimate.was_reset:
            self.log.note(now, "filter_reset")


def _conditions(control: Control, bms: BmsView | None) -> set[Condition]:
    conditions = {("fault", name) for name in control.faults}
    conditions |= {("warning", name) for name in control.warnings if name not in _ROUTINE_WARNINGS}
    if control.charger and control.charger.phase not in _ROUTINE_PHASES:
        conditions.add(("charging", ""))
    if bms:
        conditions |= {("bms_alarm", name) for name in bms.alarms}
        switches = {"charge": bms.allows_charge, "discharge": bms.allows_discharge}
        conditions |= {("bms_blocks", name) for name, on in switches.items() if on is False}
    return conditions

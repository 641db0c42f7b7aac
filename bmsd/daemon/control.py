"""The control loop: sample in, duty out, and duty 0 when the samples stop."""

import asyncio
import logging
import time
from collections.abc import Callable, MutableMapping
from typing import Any, NoReturn

from bmsd.base.backoff import Backoff
from bmsd.charging.status import Control
from bmsd.daemon.host.locks import OutputLock
from bmsd.daemon.host.systemd import Notifier
from bmsd.daemon.recorder import Recorder
from bmsd.daemon.state.store import StateStore
from bmsd.driver import Output
from bmsd.errors import UserError
from bmsd.publish.board import Board
from bmsd.sample import Sample

_LONGEST_TICK_S = 1.0
_REJECTION_LOG_SPACING_S = 600.0


class _Prefixed(logging.LoggerAdapter[logging.Logger]):
    def __init__(self, prefix: str) -> None:
        super().__init__(logging.getLogger(__name__))
        self._prefix = prefix

    def process(self, msg: Any, kwargs: MutableMapping[str, Any]) -> tuple[str, Any]:
        return f"{self._prefix}{msg}", kwargs


class ControlLoop:
    def __init__(
        self,
        store: StateStore,
        board: Board,
        output: Output | None,
        output_lock: OutputLock | None,
        recorder: Recorder | None,
        stale_after_s: float,
        log_prefix: str = "",
    ) -> None:
        self._log = _Prefixed(log_prefix)
        self._store = store
        self.pipeline = store.pipeline
        self._supervisor = self.pipeline.supervisor
        self._board = board
        self._output = output
        self._output_lock = output_lock
        self._output_works = False
        self._output_lost = asyncio.Event()
        self._recorder = recorder
        self._stale_after_s = stale_after_s
        self._stopped = False
        self._rejection_logged_at_s = -_REJECTION_LOG_SPACING_S + time.monotonic()
        self._crash: asyncio.Future[NoReturn] = asyncio.get_running_loop().create_future()
        # A fault that outlasted the restart is why the charger stays off, so say it again.
        _log_changes(self._log, Control(), board.control)

    def on_sample(self, sample: Sample) -> None:
        if self._stopped:
            return
        try:
            self._step(sample)
        except Exception as error:
            # The caller is a driver's callback, where an error would be logged and forgotten.
            self.stop()
            self._crash.set_exception(error)

    async def watch(self, notifier: Notifier) -> NoReturn:
        """Notice silence, and feed the watchdog only for as long as that check runs."""
        while True:
            tick_s = min(_LONGEST_TICK_S, self._stale_after_s, notifier.feed_interval_s)
            if self._board.online:
                left_s = self._stale_after_s - (self._board.age_s() or 0.0)
                if left_s > 0:
                    tick_s = min(tick_s, left_s)
                else:
                    self._log.warning("no usable sample for %g s: offline", self._stale_after_s)
                    self._board.amend(self._apply(self._supervisor.stale()), online=False)
            notifier.feed_watchdog()
            await asyncio.wait([self._crash], timeout=tick_s)
            if self._crash.done():
                self._crash.result()

    async def open_output(self) -> OSError | None:
        """One attempt. Until one succeeds, a fault holds the duty at 0."""
        if self._output is None:
            return None
        try:
            if self._output_lock:
                await asyncio.to_thread(self._output_lock.take)
            await asyncio.to_thread(self._output.open)
        except OSError as error:
            self._board.amend(self._apply(self._lose_output()), online=self._board.online)
            return error
        self._output_works = not self._stopped
        self._output_lost.clear()
        return None

    async def keep_output_open(self) -> NoReturn:
        backoff = Backoff("the charger output", longest_s=1.0)
        while True:
            await self._output_lost.wait()
            if error := await self.open_output():
                await backoff.failed(error)
            else:
                backoff.succeeded()

    def stop(self) -> None:
        """Duty 0, for good."""
        if self._stopped:
            return
        self._stopped, self._output_works = True, False
        # Another daemon's output is not ours to switch.
        if self._output and (self._output_lock is None or self._output_lock.is_held):
            try:
                self._output.close()
            except OSError as error:
                self._log.error("cannot switch the charger off: %s", error)
        control = self._board.control
        if control.charger:
            control = control._replace(charger=control.charger._replace(duty=0.0, setpoint_a=0.0))
        self._board.amend(control, online=self._board.online)

    def set_enabled(self, enabled: bool) -> None:
        self._command(lambda: self._supervisor.set_enabled(enabled))

    def set_soc_target(self, soc: float) -> None:
        self._command(lambda: self._supervisor.set_soc_target(soc))

    def set_full_charge(self, wanted: bool) -> None:
        raise UserError("only a battery or a bank with an [inverter] takes this command")

    def set_current_limit(self, current_a: float) -> None:
        self._command(lambda: self._supervisor.set_current_limit(current_a))

    def clear_faults(self) -> None:
        self._command(self._supervisor.clear_faults)

    def set_soc(self, soc: float) -> None:
        self._command(lambda: self.pipeline.set_soc(soc))
        self._store.note_soc_set()

    async def why_unsaved(self, with_estimate: bool) -> str | None:
        written = await self._store.commands_written()
        return written.state_error if with_estimate else written.safeguards_error

    def _command(self, act: Callable[[], None]) -> None:
        if self._stopped:
            raise UserError("bmsd is stopping")
        act()
        self._board.amend(self._apply(self._supervisor.control), online=self._board.online)
        self._store.note_command()

    def _step(self, sample: Sample) -> None:
        began_s = time.perf_counter()
        self._store.count_downtime()
        accepted, belief, control = self.pipeline.step(sample, time.monotonic())
        control = self._apply(control)
        self._board.step_times.add(time.perf_counter() - began_s)

        if belief is None:
            self._log_rejection()
            self._board.amend(control, online=self._board.online)
        else:
            if not self._board.online:
                self._log.info("samples are arriving: online")
            if belief.estimate.was_reset:
                self._log.error("the filter failed, and was started again from its last SOC")
            self._store.note_estimate(belief.estimate.soc)
            self._board.post(accepted, belief, control)
        if self._recorder:
            self._recorder.add(sample, time.time())

    def _apply(self, control: Control) -> Control:
        """Write the duty, and log what changed. Returns what holds after the write."""
        if self._output and control.charger:
            try:
                if self._output_works:
                    self._output.write(control.charger.duty)
                else:
                    control = self._supervisor.output_failed()
            except OSError as error:
                self._log.error("cannot set the duty: %s", error)
                control = self._lose_output()
        if not self._store.keeps_safeguards:
            control = control._replace(warnings=(*control.warnings, "not_saved"))
        self._store.note_control(control)
        _log_changes(self._log, self._board.control, control)
        return control

    def _lose_output(self) -> Control:
        self._output_works = False
        self._output_lost.set()
        return self._supervisor.output_failed()

    def _log_rejection(self) -> None:
        if time.monotonic() - self._rejection_logged_at_s >= _REJECTION_LOG_SPACING_S:
            self._rejection_logged_at_s = time.monotonic()
            reason = self.pipeline.screen.last_rejection
            self._log.warning("rejected a sample: %s (more are only counted)", reason)


def _log_changes(log: _Prefixed, before: Control, after: Control) -> None:
    if before.faults != after.faults:
        for fault in sorted({*after.faults} - {*before.faults}):
            log.error("fault: %s", fault)
        for fault in sorted({*before.faults} - {*after.faults}):
            log.info("fault cleared: %s", fault)
    if before.warnings != after.warnings:
        for warning in sorted({*after.warnings} - {*before.warnings}):
            log.warning("caution: %s", warning)
    if before.charger and after.charger and before.charger.phase != after.charger.phase:
        log.info("charger: %s", after.charger.phase)

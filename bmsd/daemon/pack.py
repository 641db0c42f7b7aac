"""One battery at work: its source, pipeline, saved state, recorder and charger."""

import asyncio
import logging

from bmsd.daemon.config import Config
from bmsd.daemon.control import ControlLoop
from bmsd.daemon.history import keep_history
from bmsd.daemon.host.locks import OutputInUseError, OutputLock, locked_state
from bmsd.daemon.host.systemd import Notifier
from bmsd.daemon.joining import join
from bmsd.daemon.recorder import Recorder
from bmsd.daemon.state.disk import Disk
from bmsd.daemon.state.store import StateStore
from bmsd.daemon.tasks import FAREWELL_S, Tasks
from bmsd.errors import UserError
from bmsd.publish.board import Board
from bmsd.version import __version__

log = logging.getLogger(__name__)


class Pack:
    def __init__(self, config: Config, tasks: Tasks) -> None:
        """Resumes the saved state, and touches no hardware. `tasks` closes what it opens."""
        self.config = config
        self._tasks = tasks
        source = config.source.create(config.battery)
        output = config.output.create(source) if config.output else None
        self.source = join(config.source, source, config.battery)

        tasks.enter_context(locked_state(config.state_dir, config.name))
        output_lock = self._lock_output()
        store = StateStore(Disk(config))
        self.pipeline = store.pipeline
        self.pipeline.estimator.prepare()
        self.board = Board(
            config.name, config.estimation.filter, self.pipeline, self.pipeline.supervisor.control
        )
        self.board.other_counters += [self.source.counters, store.counters]
        self.logbook = keep_history(self.board, config, tasks)
        recorder = self._start_recorder()
        tasks.callback(store.close, FAREWELL_S)
        self.control = ControlLoop(
            store,
            self.board,
            output,
            output_lock,
            recorder,
            config.source.stale_after_s,
            f"{config.name}: " if config.bank_name else "",
        )
        # Also here, so that a failure before `start` still ends at duty 0.
        tasks.callback(self.control.stop)

    def start(self, notifier: Notifier) -> None:
        """Call it after all that reads the board has started: the duty is then 0 before it ends."""
        tasks, config = self._tasks, self.config
        tasks.spawn(self.source.run(self.control.on_sample))
        tasks.spawn(self.control.watch(notifier))
        tasks.spawn(self.control.keep_output_open())
        tasks.callback(self.control.stop)
        log.info(
            "bmsd %s watches %r: %s source, %s filter, %s",
            __version__,
            config.name,
            config.source_name,
            config.estimation.filter,
            f"{config.output_name} charger" if config.output else "no charger",
        )

    def _lock_output(self) -> OutputLock | None:
        if self.config.output is None:
            return None
        lock = OutputLock(self.config.output, self.config.source)
        self._tasks.callback(lock.release)
        try:
            lock.take()
        except OutputInUseError as error:
            raise UserError(str(error)) from None
        return lock

    def _start_recorder(self) -> Recorder | None:
        config = self.config
        if config.recorder is None:
            return None
        recorder = Recorder(config.recorder, config.state_dir / f"{config.name}-recordings")
        recorder.start()
        self._tasks.push_async_callback(asyncio.to_thread, recorder.close)
        self.board.other_counters.append(recorder.counters)
        return recorder

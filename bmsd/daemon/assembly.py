"""Wires the parts together, and starts and stops them in a safe order."""

import asyncio
import gc
import logging
import signal
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any

from bmsd.daemon.config import Config
from bmsd.daemon.control import ControlLoop
from bmsd.daemon.joining import join
from bmsd.daemon.recorder import Recorder
from bmsd.daemon.state.file import StateFile
from bmsd.daemon.state.saver import Saver
from bmsd.daemon.systemd import Notifier
from bmsd.publish.board import Board
from bmsd.publish.home_assistant import HomeAssistant
from bmsd.publish.mqtt import MqttPublisher
from bmsd.publish.settings import MqttSettings
from bmsd.version import __version__

log = logging.getLogger(__name__)

# For each of the state file and the broker; both fit into the unit's TimeoutStopSec.
_FAREWELL_S = 2.0


class Daemon:
    def __init__(self, config: Config) -> None:
        self._config = config
        source = config.source.create(config.battery)
        self._output = config.output.create(source) if config.output else None
        self.source = join(config.source, source, config.battery)
        self._notifier = Notifier()
        self._tasks: list[asyncio.Task[Any]] = []
        self._stop = asyncio.Event()

    def stop(self) -> None:
        self._stop.set()

    async def run(self) -> None:
        """Until a signal, `stop`, or the end of a finite source."""
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT):
            asyncio.get_running_loop().add_signal_handler(number, self.stop)
        # The stack unwinds in reverse: duty 0 first, then the source, the state and the rest.
        async with AsyncExitStack() as stack:
            await self._start(stack)
            # Start-up objects live for ever; a collection that skips them cannot delay a step.
            gc.freeze()
            self._notifier.send("READY=1")
            self._spawn(stack, self._stop.wait())
            ended, _ = await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)
            self._notifier.send("STOPPING=1")
            for task in ended:
                task.result()
        log.info("stopped")

    async def _start(self, stack: AsyncExitStack) -> None:
        config = self._config
        state_file = StateFile(config)
        state_file.lock()
        stack.callback(state_file.unlock)
        resumed = state_file.resume()
        pipeline = resumed.pipeline
        board = Board(config.name, config.estimation.filter, pipeline, pipeline.supervisor.control)
        board.other_counters.append(self.source.counters)

        recorder = None
        if config.recorder:
            recorder = Recorder(config.recorder, config.state_dir / f"{config.name}-recordings")
            recorder.start()
            stack.push_async_callback(asyncio.to_thread, recorder.close)
            board.other_counters.append(recorder.counters)

        control = ControlLoop(resumed, board, self._output, recorder, config.source.stale_after_s)
        # Also here, so that a failure further down still ends at duty 0.
        stack.callback(control.stop)
        await control.open_output()

        if config.mqtt:
            await stack.enter_async_context(self._publishing(config.mqtt, board, control))
        else:
            log.info("there is no [mqtt] table, so nothing goes to a broker")
        if config.web:
            # Imported here, because aiohttp costs 10 MB that a daemon without the page can save.
            from bmsd.publish.web.server import StatusServer

            self._spawn(stack, StatusServer(config.web, board).run())
        saver = Saver(
            state_file, board, lambda: state_file.contents(pipeline, control.last_sample())
        )
        control.after_command = saver.save_soon
        stack.callback(saver.close, _FAREWELL_S)

        self._spawn(stack, self.source.run(control.on_sample))
        self._spawn(stack, control.watch(self._notifier))
        self._spawn(stack, control.keep_output_open())
        stack.callback(control.stop)
        log.info(
            "bmsd %s watches %r: %s source, %s filter, %s",
            __version__,
            config.name,
            config.source_name,
            config.estimation.filter,
            f"{config.output_name} charger" if config.output else "no charger",
        )

    @asynccontextmanager
    async def _publishing(
        self, settings: MqttSettings, board: Board, control: ControlLoop
    ) -> AsyncIterator[None]:
        config, home_assistant = self._config, None
        if settings.home_assistant:
            home_assistant = HomeAssistant(config.name, config.battery, config.charger, settings)
        publisher = MqttPublisher(settings, board, control, home_assistant)
        task = asyncio.create_task(publisher.run())
        self._tasks.append(task)
        try:
            yield
        finally:
            publisher.stop()
            await asyncio.wait([task], timeout=_FAREWELL_S)
            await _cancel(task)

    def _spawn(self, stack: AsyncExitStack, work: Coroutine[Any, Any, Any]) -> None:
        """The end of any such task ends the daemon."""
        task = asyncio.create_task(work)
        self._tasks.append(task)
        stack.push_async_callback(_cancel, task)


async def _cancel(task: asyncio.Task[Any]) -> None:
    # Twice: a client that is cancelled may go on to wait for a frozen broker's goodbye.
    for patience_s in (0.5, 1.5):
        if task.cancel():
            await asyncio.wait([task], timeout=patience_s)

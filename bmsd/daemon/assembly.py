"""Wires the parts together, and starts and stops them in a safe order."""

import asyncio
import gc
import logging
import signal
import sys
from pathlib import Path

from bmsd.daemon.config import Config
from bmsd.daemon.pack import Pack
from bmsd.daemon.status.server import log_figures, serve_status
from bmsd.daemon.systemd import Notifier
from bmsd.daemon.tasks import FAREWELL_S, Tasks
from bmsd.publish.home_assistant import HomeAssistant
from bmsd.publish.mqtt import MqttPublisher
from bmsd.publish.settings import MqttSettings

log = logging.getLogger(__name__)


class Daemon:
    def __init__(self, config: Config, config_path: Path | None = None) -> None:
        """With the path of its configuration, it answers `bmsd status` and logs the SOC."""
        self._config = config
        self._config_path = config_path
        self.packs: list[Pack] = []
        """Filled by `run`."""
        self._notifier = Notifier()
        self._stop = asyncio.Event()

    def stop(self) -> None:
        self._stop.set()

    async def run(self) -> None:
        """Until a signal, `stop`, or the end of a finite source."""
        for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT):
            asyncio.get_running_loop().add_signal_handler(number, self.stop)
        tasks = Tasks()
        # They end in reverse: duty 0 first, then the source, the publishers and the state.
        async with tasks:
            await self._start(tasks)
            # Start-up objects live for ever; a collection that skips them cannot delay a step.
            gc.freeze()
            self._notifier.send("READY=1")
            tasks.spawn(self._stop.wait())
            try:
                await tasks.until_one_ends()
            finally:
                self._notifier.send("STOPPING=1")
        log.info("stopped")

    async def _start(self, tasks: Tasks) -> None:
        config = self._config
        pack = Pack(config, tasks)
        self.packs.append(pack)
        await pack.control.open_output()

        if config.mqtt:
            _start_mqtt(config.mqtt, pack, tasks)
        else:
            log.info("there is no [mqtt] table, so nothing goes to a broker")
        if self._config_path:
            tasks.spawn(serve_status(self._config_path, [pack.board]))
            if config.mqtt is None or sys.stderr.isatty():
                tasks.spawn(log_figures(pack.board))
        if config.web:
            # Imported here, because aiohttp costs 10 MB that a daemon without the page can save.
            from bmsd.publish.web.server import StatusServer

            tasks.spawn(StatusServer(config.web, pack.logbook).run())

        pack.start(self._notifier)


def _start_mqtt(settings: MqttSettings, pack: Pack, tasks: Tasks) -> None:
    config, home_assistant = pack.config, None
    if settings.home_assistant:
        home_assistant = HomeAssistant(config.name, config.battery, config.charger, settings)
    publisher = MqttPublisher(settings, pack.board, pack.control, home_assistant)
    task = tasks.spawn(publisher.run())
    tasks.push_async_callback(asyncio.wait, [task], timeout=FAREWELL_S)
    tasks.callback(publisher.stop)

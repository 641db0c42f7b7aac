"""Wires the parts together, and starts and stops them in a safe order."""

import asyncio
import logging
import signal
import sys
from pathlib import Path
from typing import NamedTuple

from bmsd.daemon.config import Config
from bmsd.daemon.history import keep_history
from bmsd.daemon.host import memory
from bmsd.daemon.host.systemd import Notifier
from bmsd.daemon.pack import Pack
from bmsd.daemon.status.server import log_figures, serve_status
from bmsd.daemon.tasks import FAREWELL_S, Tasks
from bmsd.publish.commands import Controls
from bmsd.publish.history.logbook import Logbook
from bmsd.publish.home_assistant import HomeAssistant
from bmsd.publish.mqtt import MqttPublisher
from bmsd.publish.settings import MqttSettings

log = logging.getLogger(__name__)


class _Shown(NamedTuple):
    """A battery, a pack or a bank, as the publishers need it."""

    config: Config
    logbook: Logbook
    controls: Controls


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
            memory.end_start_up()
            tasks.spawn(memory.keep_trimmed())
            self._notifier.send("READY=1")
            tasks.spawn(self._stop.wait())
            try:
                await tasks.until_one_ends()
            finally:
                self._notifier.send("STOPPING=1")
        log.info("stopped")

    async def _start(self, tasks: Tasks) -> None:
        config = self._config
        self.packs += [Pack(each, tasks) for each in config.batteries]
        for pack in self.packs:
            await pack.control.open_output()
        shown = [_Shown(pack.config, pack.logbook, pack.control) for pack in self.packs]
        bank = None
        if config.packs or config.inverter:
            # Like the page, imported only by a daemon that needs it.
            from bmsd.daemon.bank.controls import BankControls
            from bmsd.daemon.bank.loop import BankLoop

            bank = BankLoop(config, self.packs, tasks)
            controls = BankControls(bank.bank, bank.store, [pack.control for pack in self.packs])
            if config.packs:
                shown.insert(0, _Shown(config, keep_history(bank.board, config, tasks), controls))
            else:
                shown = [shown[0]._replace(controls=controls)]
        logbooks = [each.logbook for each in shown]

        if config.mqtt:
            _start_mqtt(config.mqtt, shown, tasks)
        else:
            log.info("there is no [mqtt] table, so nothing goes to a broker")
        if self._config_path:
            tasks.spawn(serve_status(self._config_path, [each.board for each in logbooks]))
            if config.mqtt is None or sys.stderr.isatty():
                tasks.spawn(log_figures(logbooks[0].board))
        if config.web:
            # Imported here, so that a daemon without the page saves its 4 MB.
            from bmsd.publish.web.server import StatusServer

            tasks.spawn(StatusServer(config.web, logbooks[0], logbooks[1:]).run())

        if bank:
            bank.start()
        for pack in self.packs:
            pack.start(self._notifier)


def _start_mqtt(settings: MqttSettings, shown: list[_Shown], tasks: Tasks) -> None:
    """Each has a connection of its own, because a connection has only one will."""
    publishers = []
    for config, logbook, controls in shown:
        home_assistant = None
        if settings.home_assistant:
            home_assistant = HomeAssistant(
                config.name,
                config.battery,
                config.charger,
                settings,
                inverter=config.inverter.settings if config.inverter else None,
                is_bank=bool(config.packs),
                via=config.bank_name,
            )
        publishers.append(MqttPublisher(settings, logbook.board, controls, home_assistant))
    running = [tasks.spawn(publisher.run()) for publisher in publishers]
    tasks.push_async_callback(asyncio.wait, running, timeout=FAREWELL_S)
    for publisher in publishers:
        tasks.callback(publisher.stop)

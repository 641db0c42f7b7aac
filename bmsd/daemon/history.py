"""Gives a board its history, and keeps that beside the saved state."""

import time

from bmsd.daemon.config import Config
from bmsd.daemon.state.disk import state_path
from bmsd.daemon.tasks import FAREWELL_S, Tasks
from bmsd.publish.board import Board
from bmsd.publish.history.file import HistoryFile
from bmsd.publish.history.keeper import HistoryKeeper
from bmsd.publish.history.logbook import Logbook


def keep_history(board: Board, config: Config, tasks: Tasks) -> Logbook:
    file = HistoryFile(state_path(config).with_suffix(".history.json.gz"))
    start_time = None if config.source.live else config.trial_start_time or time.time()
    logbook = Logbook(board, config.battery, file.read(), start_time)
    keeper = HistoryKeeper(logbook, file)
    tasks.push_async_callback(keeper.close, FAREWELL_S)
    tasks.spawn(keeper.run())
    return logbook

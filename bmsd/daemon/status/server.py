"""Tells `bmsd status`, and the log, what the boards hold."""

import asyncio
import json
import logging
import math
import socket
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from bmsd.daemon.status.client import status_address
from bmsd.daemon.status.text import headline
from bmsd.publish.board import Board

log = logging.getLogger(__name__)

_PATIENCE_S = 2.0
# One answer at a time, and a pause after it: no flood of questions can crowd a sample out.
_PAUSE_S = 0.05
_LOG_TICK_S = 1.0
_TERMINAL_SPACING_S = 10.0
_JOURNAL_SPACING_S = 600.0
_SOC_STEP = 0.01


async def serve_status(config_path: Path, boards: Sequence[Board]) -> NoReturn:
    """Read-only: whoever connects gets the figures, and nothing is read from them."""
    loop = asyncio.get_running_loop()
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as listener:
        try:
            listener.bind(status_address(config_path))
            listener.listen()
        except OSError as error:
            log.warning("`bmsd status` cannot reach this daemon: %s", error.strerror)
            await loop.create_future()
        while True:
            with suppress(OSError):
                link, _ = await loop.sock_accept(listener)
                with link:
                    answer = json.dumps([_figures(board) for board in boards]).encode()
                    await asyncio.wait_for(loop.sock_sendall(link, answer), _PATIENCE_S)
            await asyncio.sleep(_PAUSE_S)


async def log_figures(board: Board) -> NoReturn:
    """Every 10 s on a terminal; elsewhere when the SOC has moved a point, or after ten minutes."""
    spacing_s = _TERMINAL_SPACING_S if sys.stderr.isatty() else _JOURNAL_SPACING_S
    logged_soc, logged_at_s = math.inf, -math.inf
    while True:
        if board.online and board.latest:
            soc, waited_s = board.latest.belief.estimate.soc, time.monotonic() - logged_at_s
            has_moved = abs(soc - logged_soc) >= _SOC_STEP and waited_s >= _TERMINAL_SPACING_S
            if (has_moved or waited_s >= spacing_s) and (state := _figures(board)["state"]):
                logged_soc, logged_at_s = soc, time.monotonic()
                log.info("%s: SOC %s", board.name, headline(state))
        await asyncio.sleep(_LOG_TICK_S)


def _figures(board: Board) -> dict[str, Any]:
    message = board.message()
    return board.condition() | {"state": json.loads(message.to_json()) if message else None}

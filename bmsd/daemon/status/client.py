"""Asks a running daemon for its figures."""

import json
import os
import socket
from pathlib import Path
from typing import Any

from bmsd.daemon.host.sockets import socket_address
from bmsd.daemon.locations import is_service_config
from bmsd.errors import UserError

_PATIENCE_S = 10.0
_MAX_BYTES = 32_000_000


class NotRunningError(Exception):
    pass


def status_address(config_path: Path) -> str:
    """From the path alone, so that a user who may not read the file can still ask."""
    return socket_address("status", os.path.realpath(config_path))


def ask_daemon(config_path: Path) -> list[dict[str, Any]]:
    """An object for each battery."""
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(_PATIENCE_S)
        try:
            link.connect(status_address(config_path))
            with link.makefile("rb") as stream:
                batteries: list[dict[str, Any]] = json.loads(stream.read(_MAX_BYTES))
        except ConnectionRefusedError:
            if not os.path.lexists(config_path):
                raise UserError(f"{config_path}: no such configuration") from None
            start = "sudo systemctl start bmsd" if is_service_config(config_path) else "bmsd run"
            raise NotRunningError(f"not running on {config_path}; start it: {start}") from None
        except (OSError, ValueError):
            raise NotRunningError(f"the daemon on {config_path} does not answer") from None
    return batteries

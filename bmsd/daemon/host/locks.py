"""Keeps two daemons off one state and off one output. Each lock ends with its process."""

import errno
import fcntl
import logging
import os
import socket
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from bmsd.daemon.host.sockets import socket_address
from bmsd.driver import OutputSettings, SourceSettings
from bmsd.errors import UserError

log = logging.getLogger(__name__)


@contextmanager
def locked_state(folder: Path, name: str) -> Iterator[None]:
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Read-only, so that the lock still works on a disk that has become so.
            descriptor = os.open(folder / f"{name}.lock", os.O_RDONLY | os.O_CREAT, 0o644)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise UserError(
                f"{folder}: another bmsd is already running on the state of {name!r};"
                " stop it, or give this one another name"
            ) from None
        except OSError as error:
            log.warning("cannot use the state folder %s: %s", folder, error.strerror)
        yield


class OutputLock:
    """On the hardware itself, whatever the configuration's name and state folder."""

    def __init__(self, output: OutputSettings, source: SourceSettings) -> None:
        self._output, self._source = output, source
        self._held: dict[str, socket.socket] = {}
        self.is_held = False

    def take(self) -> None:
        """Call it before each opening, as hardware may appear late. Raises OSError."""
        names = self._output.hardware_names(self._source)
        for name in self._held.keys() - names:
            self._held.pop(name).close()
        for name in names - self._held.keys():
            claim = socket.socket(socket.AF_UNIX)
            try:
                claim.bind(socket_address("output", name))
            except OSError as error:
                claim.close()
                self.is_held = False
                if error.errno != errno.EADDRINUSE:
                    raise
                raise OutputInUseError(
                    f"another bmsd is already running on this charger ({name:.200});"
                    " stop it (sudo systemctl stop bmsd), or correct [charger]"
                ) from None
            self._held[name] = claim
        self.is_held = True

    def release(self) -> None:
        self.is_held = False
        while self._held:
            self._held.popitem()[1].close()


class OutputInUseError(OSError):
    pass

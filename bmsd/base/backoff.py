"""Pauses between attempts to reconnect, and a log that does not repeat itself."""

import asyncio
import logging

log = logging.getLogger(__name__)


class Backoff:
    def __init__(self, what: str, first_s: float = 0.25, longest_s: float = 5.0) -> None:
        self._what = what
        self._first_s = first_s
        self._longest_s = longest_s
        self._pause_s = first_s
        self._cause: str | None = None

    async def failed(self, error: object) -> None:
        """Log the cause, unless it is the last one again, and wait a little longer each time."""
        if str(error) != self._cause:
            self._cause = str(error)
            log.warning("%s: %s; trying again until it works", self._what, error)
        await asyncio.sleep(self._pause_s)
        self._pause_s = min(2 * self._pause_s, self._longest_s)

    def succeeded(self) -> None:
        if self._cause is not None:
            log.info("%s works again", self._what)
        self._cause = None
        self._pause_s = self._first_s

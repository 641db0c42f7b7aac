"""Serves the board over HTTP. Each answer is small and made from memory, and none is waited for."""

import asyncio
import logging
from collections.abc import Awaitable, Callable, Sequence
from importlib.resources import files
from pathlib import PurePath
from typing import Any, NoReturn
from urllib.parse import parse_qsl

from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from uvicorn import Config
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState

from bmsd.base.backoff import Backoff
from bmsd.publish.history.logbook import Logbook
from bmsd.publish.settings import WebSettings
from bmsd.publish.web import routes
from bmsd.publish.web.metrics import BankCollector
from bmsd.publish.web.routes import Answer, Query

log = logging.getLogger(__name__)

# Browsers must not use up the file descriptors that the sensor and the state file need.
MAX_CONNECTIONS = 64
_CONTENT_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_ROUTES = {
    "/api/status": routes.status,
    "/api/history": routes.history,
    "/api/days": routes.days,
    "/api/events": routes.events,
    "/health": routes.health,
}
_HEADERS = {
    "Allow": "GET, HEAD",
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
}
_Send = Callable[[dict[str, Any]], Awaitable[None]]


class StatusServer:
    def __init__(
        self, settings: WebSettings, logbook: Logbook, packs: Sequence[Logbook] = ()
    ) -> None:
        """`logbook` is that of the battery, or of the bank that the `packs` make up."""
        self._settings = settings
        self._logbooks = {"": logbook} | {pack.board.name: pack for pack in packs}
        self._collector = BankCollector([each.board for each in self._logbooks.values()])
        self._static = {
            f"/{file.name}".replace("index.html", ""): (file.read_text("utf-8"), kind)
            for file in (files(__package__) / "static").iterdir()
            if (kind := _CONTENT_TYPES.get(PurePath(file.name).suffix))
        }

    async def run(self) -> NoReturn:
        """A port that is taken is a warning: the battery is watched all the same."""
        # Only uvicorn's protocol: its `Server` would take the signals, and exit on a taken port.
        config = Config(
            self._answer,
            interface="asgi3",
            http="h11",
            ws="none",
            lifespan="off",
            proxy_headers=False,
            timeout_keep_alive=30,
            log_config=None,
            access_log=False,
            # A malformed request is the client's problem.
            log_level=logging.ERROR,
        )
        config.load()
        state, connections = ServerState(), list[H11Protocol]()

        def accept() -> asyncio.Protocol:
            connections[:] = [each for each in connections if not _has_ended(each)]
            _abort(connections[: 1 - MAX_CONNECTIONS])
            connections.append(H11Protocol(config, state, {}))
            return connections[-1]

        loop, settings = asyncio.get_running_loop(), self._settings
        backoff = Backoff(f"the status page at {settings.url}")
        while True:
            try:
                listener = await loop.create_server(
                    accept, settings.host, settings.port, backlog=32
                )
            except (OSError, UnicodeError) as error:
                await backoff.failed(error)
                continue
            log.info("the status page is at %s", settings.url)
            try:
                await loop.create_future()
            finally:
                listener.close()
                _abort(connections)

    async def _answer(self, scope: dict[str, Any], _receive: object, send: _Send) -> None:
        """An ASGI application. Each request is a task, so a burst cannot hold up a sample."""
        query = dict(parse_qsl(scope["query_string"].decode("latin-1"), keep_blank_values=True))
        text, status, content_type = self._route(scope["method"], scope["path"], query)
        body = text.encode()
        headers = _HEADERS | {"Content-Type": content_type, "Content-Length": str(len(body))}
        pairs = [(name.encode(), value.encode()) for name, value in headers.items()]
        await send({"type": "http.response.start", "status": status, "headers": pairs})
        await send({"type": "http.response.body", "body": body})

    def _route(self, method: str, path: str, query: Query) -> Answer:
        if method not in ("GET", "HEAD"):
            return Answer("Read-only.", 405)
        if path in self._static:
            text, kind = self._static[path]
            return Answer(text, 200, f"{kind}; charset=utf-8")
        if path == "/metrics":
            return Answer(generate_latest(self._collector).decode(), 200, CONTENT_TYPE_PLAIN_0_0_4)
        if path not in _ROUTES:
            return Answer(f"Try {', '.join(['/', *_ROUTES, '/metrics'])}.", 404)
        logbook = self._logbooks.get(query.get("pack", ""))
        if logbook is None:
            names = ", ".join(filter(None, self._logbooks)) or "none"
            return Answer(f"No such pack; there are: {names}.", 404)
        return _ROUTES[path](logbook, query)


def _has_ended(connection: H11Protocol) -> bool:
    """One that is closing holds its descriptor for as long as the client does not read."""
    return connection.transport is not None and connection not in connection.connections


def _abort(connections: list[H11Protocol]) -> None:
    for connection in connections:
        if connection.transport is not None:
            connection.transport.abort()

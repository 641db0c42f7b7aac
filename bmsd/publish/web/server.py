"""Serves the board over HTTP. Each answer is small and made from memory, and none is waited for."""

import asyncio
import logging
from collections.abc import Sequence
from importlib.resources import files
from pathlib import PurePath
from typing import NoReturn

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from bmsd.backoff import Backoff
from bmsd.publish.history.logbook import Logbook
from bmsd.publish.settings import WebSettings
from bmsd.publish.web import routes
from bmsd.publish.web.metrics import BankCollector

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
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
}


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
        server = web.Server(self._answer, access_log=None, keepalive_timeout=30)
        # A malformed request is the client's problem, and no reason for a traceback.
        logging.getLogger("aiohttp.server").setLevel(logging.CRITICAL)

        def accept() -> asyncio.Protocol:
            for oldest in server.connections[: 1 - MAX_CONNECTIONS]:
                if oldest.transport:
                    oldest.transport.abort()
            return server()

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
                await server.shutdown(0.1)

    async def _answer(self, request: web.BaseRequest) -> web.Response:
        # Requests sent in one burst would otherwise all be answered before the next sample.
        await asyncio.sleep(0)
        response = self._route(request)
        response.headers.update(_HEADERS)
        return response

    def _route(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            return web.Response(status=405, text="Read-only.", headers={"Allow": "GET, HEAD"})
        if request.path in self._static:
            text, kind = self._static[request.path]
            return web.Response(text=text, content_type=kind)
        if request.path == "/metrics":
            headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
            return web.Response(body=generate_latest(self._collector), headers=headers)
        if request.path not in _ROUTES:
            return web.Response(status=404, text=f"Try {', '.join(['/', *_ROUTES, '/metrics'])}.")
        logbook = self._logbooks.get(request.query.get("pack", ""))
        if logbook is None:
            names = ", ".join(filter(None, self._logbooks)) or "none"
            return web.Response(status=404, text=f"No such pack; there are: {names}.")
        return _ROUTES[request.path](logbook, request)

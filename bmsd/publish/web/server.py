"""Serves the board over HTTP. Each answer is small and made from memory, and none is waited for."""

import asyncio
import json
import logging
from importlib.resources import files
from typing import NoReturn

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from bmsd.backoff import Backoff
from bmsd.publish.board import Board
from bmsd.publish.settings import WebSettings
from bmsd.publish.web.history import SPANS_S, History
from bmsd.publish.web.metrics import BoardCollector
from bmsd.version import __version__

log = logging.getLogger(__name__)

# Browsers must not use up the file descriptors that the sensor and the state file need.
MAX_CONNECTIONS = 64
_STATIC = {
    "/": ("index.html", "text/html"),
    "/page.css": ("page.css", "text/css"),
    "/page.js": ("page.js", "text/javascript"),
    "/chart.js": ("chart.js", "text/javascript"),
}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "X-Content-Type-Options": "nosniff",
}


class StatusServer:
    def __init__(self, settings: WebSettings, board: Board) -> None:
        self._settings = settings
        self._board = board
        self._history = History(board)
        self._collector = BoardCollector(board)
        folder = files(__package__) / "static"
        self._static = {
            path: ((folder / name).read_text("utf-8"), kind)
            for path, (name, kind) in _STATIC.items()
        }
        self._routes = {
            "/api/status": self._status,
            "/api/history": self._plotted,
            "/health": self._health,
            "/metrics": self._metrics,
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
        if request.method not in ("GET", "HEAD"):
            response = web.Response(status=405, text="Read-only.", headers={"Allow": "GET, HEAD"})
        elif request.path in self._static:
            text, kind = self._static[request.path]
            response = web.Response(text=text, content_type=kind)
        elif request.path in self._routes:
            response = self._routes[request.path](request)
        else:
            response = web.Response(status=404, text=f"Try {', '.join(['/', *self._routes])}.")
        response.headers.update(_HEADERS)
        return response

    def _condition(self) -> dict[str, object]:
        board, age_s = self._board, self._board.age_s()
        return {
            "name": board.name,
            "version": __version__,
            "status": "online" if board.online else "waiting" if age_s is None else "stale",
            "age_s": None if age_s is None else round(age_s, 3),
            "faults": board.control.faults,
        }

    def _status(self, _: web.BaseRequest) -> web.Response:
        message = self._board.message()
        state = message.to_json() if message else "null"
        return web.json_response(text=f'{json.dumps(self._condition())[:-1]}, "state": {state}}}')

    def _health(self, _: web.BaseRequest) -> web.Response:
        return web.json_response(self._condition(), status=200 if self._board.online else 503)

    def _plotted(self, request: web.BaseRequest) -> web.Response:
        span = request.query.get("span", next(iter(SPANS_S)))
        if span not in SPANS_S:
            return web.Response(status=400, text=f"span must be one of {', '.join(SPANS_S)}.")
        return web.json_response(text=self._history.to_json(span))

    def _metrics(self, _: web.BaseRequest) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        return web.Response(body=generate_latest(self._collector), headers=headers)

"""A made-up Home Assistant on loopback. tests/home_assistant has the real one."""

import asyncio
import threading
from datetime import datetime

from aiohttp import web

from tests.support import free_port, is_listening, wait_for

TOKEN = "made.up.token"


class MadeUpHomeAssistant:
    """`states` holds (state, unit) by entity id; `history`, (time_s, entity, state, unit)."""

    def __init__(self, states, history=()):
        self.states, self.history = dict(states), history
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.logins, self.commands = 0, set()
        self._subscribers = {}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        self._thread.start()
        self._run(self._start())
        wait_for(lambda: is_listening(self.port))
        return self

    def __exit__(self, *_):
        self.drop_connections()
        self._run(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def set(self, entity, state, unit=None):
        """Like the real one, it sends the unit only when that changes."""
        self.states[entity] = state, unit or self.states[entity][1]
        change = {"s": str(state)} | ({"a": {"unit_of_measurement": unit}} if unit else {})
        self.send({"c": {entity: {"+": change}}})

    def send(self, event):
        for socket, number in list(self._subscribers.items()):
            self._run(socket.send_json({"id": number, "type": "event", "event": event}))

    def drop_connections(self):
        for socket in list(self._subscribers):
            self._run(socket.close())

    def _run(self, work):
        return asyncio.run_coroutine_threadsafe(work, self._loop).result(30)

    async def _start(self):
        app = web.Application()
        app.router.add_get("/api/websocket", self._serve)
        self._runner = web.AppRunner(app, shutdown_timeout=0.1)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()

    async def _serve(self, request):
        await (socket := web.WebSocketResponse()).prepare(request)
        await socket.send_json({"type": "auth_required"})
        is_known = (await socket.receive_json())["access_token"] == TOKEN
        self.logins += 1
        await socket.send_json({"type": "auth_ok" if is_known else "auth_invalid"})
        try:
            async for message in socket:
                await self._answer(socket, message.json())
        finally:
            self._subscribers.pop(socket, None)
        return socket

    async def _answer(self, socket, command):
        self.commands.add(command["type"])
        reply, wanted = {"id": command["id"]}, command["entity_ids"]
        result = None if command["type"] == "subscribe_entities" else self._history(command)
        await socket.send_json(reply | {"type": "result", "success": True, "result": result})
        if result is None:
            self._subscribers[socket] = command["id"]
            added = {key: _state(*self.states[key]) for key in wanted if key in self.states}
            await socket.send_json(reply | {"type": "event", "event": {"a": added}})

    def _history(self, command):
        """Each entity's state at the start, and its changes until the end."""
        start_s, end_s = (
            datetime.fromisoformat(command[key]).timestamp() for key in ("start_time", "end_time")
        )
        rows = {}
        for time_s, entity, *state in sorted(self.history):
            if time_s < end_s:
                earlier = rows.get(entity, []) if time_s > start_s else []
                rows[entity] = [*earlier, _state(*state) | {"lu": max(time_s, start_s)}]
        return rows


def _state(state, unit):
    return {"s": str(state), "a": {"unit_of_measurement": unit} if unit else {}}

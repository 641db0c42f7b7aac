"""A logged-in connection to Home Assistant's WebSocket API. It only reads."""

import asyncio
import itertools
import json
import logging
import ssl
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, asynccontextmanager
from typing import Any, NamedTuple

from websockets.asyncio import client
from websockets.exceptions import ConnectionClosed, InvalidStatus, WebSocketException

from bmsd_drivers.link import LinkLost

_LONGEST_LOGIN_S = 15.0
_HEARTBEAT_S = 10.0
_LONGEST_CLOSE_S = 1.0
_MOST_MESSAGE_BYTES = 64_000_000
# Below this level the library logs every frame, and the first holds the token.
_socket_log = logging.getLogger(f"{__name__}.socket")
_socket_log.setLevel(logging.WARNING)


class TokenRefused(LinkLost):
    pass


class Server(NamedTuple):
    url: str
    token: str
    tls: ssl.SSLContext | None

    def __repr__(self) -> str:
        return self.url


class State(NamedTuple):
    value: object
    unit: object


class Connection:
    """Its methods raise LinkLost."""

    def __init__(self, socket: client.ClientConnection) -> None:
        self.states: dict[str, State] = {}
        self._socket = socket
        self._ids = itertools.count(1)

    async def log_in(self, token: str) -> None:
        if (await self.receive()).get("type") != "auth_required":
            raise LinkLost("this is not Home Assistant; check url")
        await self._socket.send(json.dumps({"type": "auth", "access_token": token}))
        if (await self.receive()).get("type") != "auth_ok":
            raise TokenRefused(
                "the login was refused; make a long-lived access token on your profile's"
                " Security page"
            )

    async def ask(self, kind: str, **arguments: object) -> Any:
        """The command's result. Events that come first still update `states`."""
        asked = next(self._ids)
        await self._socket.send(json.dumps({"id": asked, "type": kind, **arguments}))
        while (reply := await self.receive()).get("id") != asked or reply.get("type") != "result":
            self.apply(reply)
        if not reply.get("success"):
            code = _table(reply.get("error")).get("code")
            raise LinkLost(f"the command {kind} was refused ({code!r:.60})")
        return reply.get("result")

    async def subscribe(self, entities: Iterable[str]) -> None:
        """Fills `states` with those that exist."""
        await self.ask("subscribe_entities", entity_ids=sorted(set(entities)))
        self.apply(await self.receive())

    async def receive(self) -> dict[str, Any]:
        try:
            return _table(json.loads(await self._socket.recv()))
        except ConnectionClosed:
            raise LinkLost("the connection was closed") from None
        except (ValueError, RecursionError):
            raise LinkLost("a message was not JSON; check url") from None

    def apply(self, message: dict[str, Any]) -> list[str]:
        """Take an event of added, changed and removed entities; returns those that differ now."""
        event, before = _table(message.get("event")), dict(self.states)
        for entity, whole in _table(event.get("a")).items():
            self.states[entity] = _changed(State(None, None), _table(whole))
        for entity, change in _table(event.get("c")).items():
            state = self.states.get(entity, State(None, None))
            self.states[entity] = _changed(state, _table(_table(change).get("+")))
        for entity in removed if isinstance(removed := event.get("r"), list) else ():
            self.states.pop(str(entity), None)
        return [key for key in before | self.states if before.get(key) != self.states.get(key)]


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def _changed(state: State, parts: dict[str, Any]) -> State:
    unit = _table(parts.get("a")).get("unit_of_measurement", state.unit)
    return State(parts.get("s", state.value), unit)


@asynccontextmanager
async def connect(server: Server, entities: Iterable[str]) -> AsyncIterator[Connection]:
    """Logged in, and subscribed to the entities. Raises LinkLost."""
    opening = client.connect(
        f"ws{server.url.removeprefix('http')}/api/websocket",
        ssl=server.tls,
        proxy=None,
        compression=None,
        open_timeout=None,
        ping_interval=_HEARTBEAT_S,
        ping_timeout=_HEARTBEAT_S / 2,
        close_timeout=_LONGEST_CLOSE_S,
        max_size=_MOST_MESSAGE_BYTES,
        logger=_socket_log,
    )
    try:
        async with AsyncExitStack() as stack:
            async with asyncio.timeout(_LONGEST_LOGIN_S):
                try:
                    connection = Connection(await stack.enter_async_context(opening))
                except (OSError, ValueError) as error:
                    raise LinkLost(f"cannot connect ({error})") from None
                await connection.log_in(server.token)
                await connection.subscribe(entities)
            yield connection
    except TimeoutError:
        raise LinkLost("no answer") from None
    except InvalidStatus as error:
        status = error.response.status_code
        remedy = "this address may be in its ip_bans.yaml" if status == 403 else "check url"
        raise LinkLost(f"no WebSocket API (HTTP {status}); {remedy}") from None
    except WebSocketException as error:
        raise LinkLost(str(error) or type(error).__name__) from None

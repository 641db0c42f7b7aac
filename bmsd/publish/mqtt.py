"""Publishes the board over MQTT. It reconnects for ever, and nothing waits for it."""

import asyncio
import contextlib
import logging
import time
from collections import Counter, deque

import aiomqtt

from bmsd.base.backoff import Backoff
from bmsd.broker import refused_login
from bmsd.publish.board import Board, Entry
from bmsd.publish.commands import Controls, Reply, confirm, obey
from bmsd.publish.home_assistant import HomeAssistant
from bmsd.publish.settings import MqttSettings
from bmsd.publish.topics import Topics

log = logging.getLogger(__name__)

_MAX_QUEUED_STATES = 1000
_MAX_QUEUED_COMMANDS = 32
_MAX_QUEUED_REPLIES = 1000
# A sample in this last share of the interval is published at once. The work then follows a step,
# where a timer would wake the processor again and could be in the way of the next sample.
_EARLY_SHARE = 0.15


class MqttPublisher:
    def __init__(
        self,
        settings: MqttSettings,
        board: Board,
        controls: Controls,
        home_assistant: HomeAssistant | None,
    ) -> None:
        self._settings = settings
        self._board = board
        self._controls = controls
        self._home_assistant = home_assistant
        self._discovery_is_due = False
        self._discovery_timer: asyncio.TimerHandle | None = None
        self._topics = Topics(board.name)
        self._queue: deque[Entry] = deque(maxlen=1 if settings.interval_s else _MAX_QUEUED_STATES)
        self._news = asyncio.Event()
        self._urgent_news = asyncio.Event()
        self._due_s = 0.0
        self._stopping = False
        self._counters: Counter[str] = Counter()
        board.listeners.append(self._take_note)
        board.other_counters.append(self._counters)

    async def run(self) -> None:
        """Returns after `stop`."""
        backoff = Backoff(f"MQTT broker {self._settings.address}")
        while True:
            # A fixed id makes the broker drop a dead connection, whose will could come late.
            client = self._settings.client(
                identifier=f"bmsd-{self._board.name}",
                will=self._topics.will,
                max_queued_incoming_messages=_MAX_QUEUED_COMMANDS,
            )
            try:
                async with client:
                    log.info("connected to the MQTT broker %s", self._settings.address)
                    await self._serve(client, backoff)
                return
            # Not only MqttError: no failure of the publisher may end estimation and charging.
            except Exception as error:
                if self._stopping:
                    return
                await backoff.failed(refused_login(error) or error)
            # What piled up meanwhile is old: start again from the present.
            while len(self._queue) > 1:
                self._queue.popleft()

    def stop(self) -> None:
        """Publish what is queued, then `offline`."""
        self._stopping = True
        self._wake(urgent=True)

    def _take_note(self, urgent: bool) -> None:
        if self._board.latest:
            if len(self._queue) == _MAX_QUEUED_STATES:
                self._counters["dropped_states"] += 1
            self._queue.append(self._board.latest)
        self._wake(urgent or self._is_due())

    def _is_due(self) -> bool:
        return time.monotonic() >= self._due_s - _EARLY_SHARE * self._settings.interval_s

    def _wake(self, urgent: bool) -> None:
        self._news.set()
        if urgent:
            self._urgent_news.set()

    async def _serve(self, client: aiomqtt.Client, backoff: Backoff) -> None:
        if self._settings.commands:
            await client.subscribe(self._topics.command_prefix + "#", qos=1)
        if self._home_assistant:
            await self._home_assistant.subscribe(client)
            self._discovery_is_due = True
        backoff.succeeded()
        # The listener is also what notices a lost connection while nothing is published.
        replies: asyncio.Queue[Reply] = asyncio.Queue(_MAX_QUEUED_REPLIES)
        listener = asyncio.create_task(self._listen(client, replies))
        # A task of its own, so that no command waits while the one before it is saved.
        replier = asyncio.create_task(self._reply(client, replies))
        listener.add_done_callback(lambda _: self._wake(urgent=True))
        try:
            await self._talk(client, listener)
        finally:
            listener.cancel()
            replier.cancel()
            await asyncio.gather(listener, replier, return_exceptions=True)

    async def _talk(self, client: aiomqtt.Client, listener: asyncio.Task[None]) -> None:
        announced: bool | None = None
        while not listener.done():
            self._news.clear()
            self._urgent_news.clear()
            # What goes out early counts as on time, so that the mean rate holds.
            last_s = max(time.monotonic(), self._due_s if self._is_due() else 0.0)
            self._due_s = last_s + self._settings.interval_s
            stopping = self._stopping
            if self._home_assistant and self._discovery_is_due:
                self._discovery_is_due = False
                await self._home_assistant.announce(client)
            if self._board.online and not announced:
                await self._topics.publish_availability(client, announced := True)
            for _ in range(len(self._queue)):
                if message := self._board.message(self._queue.popleft()):
                    await self._topics.publish_state(client, message)
            # Leaving the connection in good order suppresses the will.
            if announced is not False and (stopping or not self._board.online):
                await self._topics.publish_availability(client, announced := False)
            if stopping:
                return
            if self._settings.interval_s:
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self._due_s - time.monotonic()):
                        await self._urgent_news.wait()
            await self._news.wait()
        listener.result()

    async def _reply(self, client: aiomqtt.Client, replies: asyncio.Queue[Reply]) -> None:
        while True:
            payload = await confirm(self._controls, await replies.get())
            with contextlib.suppress(aiomqtt.MqttError):
                await client.publish(self._topics.reply, payload)

    async def _listen(self, client: aiomqtt.Client, replies: asyncio.Queue[Reply]) -> None:
        prefix = self._topics.command_prefix
        async for message in client.messages:
            topic = message.topic.value
            if self._settings.commands and topic.startswith(prefix):
                # It is an old wish, which the broker replays at every connection.
                if message.retain:
                    log.warning("ignored the retained command on %.100r", topic)
                    continue
                reply = obey(self._controls, topic.removeprefix(prefix), message.payload)
                with contextlib.suppress(asyncio.QueueFull):
                    replies.put_nowait(reply)
                self._wake(urgent=True)
            elif self._home_assistant:
                delay_s = self._home_assistant.hear(message)
                if delay_s is not None and self._discovery_timer is None:
                    loop = asyncio.get_running_loop()
                    self._discovery_timer = loop.call_later(delay_s, self._want_discovery)

    def _want_discovery(self) -> None:
        self._discovery_timer, self._discovery_is_due = None, True
        self._wake(urgent=True)

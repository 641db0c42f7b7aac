"""A replay's states on an MQTT broker."""

import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

import aiomqtt

from bmsd.broker import BrokerSettings
from bmsd.errors import UserError
from bmsd.pipeline.step import Pipeline
from bmsd.publish.board import Board
from bmsd.publish.topics import Topics
from bmsd.snapshot import Snapshot

# A log at about 1 Hz, with jitter, still has each of its samples published.
_PUBLISH_SPACING_S = 0.95


@asynccontextmanager
async def publishing(
    broker: BrokerSettings, name: str, pipeline: Pipeline
) -> AsyncIterator[Callable[[Snapshot], Awaitable[None]]]:
    """A state for each second of the log, and the last. Unlike the daemon, a replay waits."""
    topics = Topics(name)
    board = Board(name, pipeline.estimation.filter, pipeline, pipeline.supervisor.control)
    published_s, is_pending = -math.inf, False

    async def publish_latest() -> None:
        if message := board.message():
            await topics.publish_state(client, message)

    async def offer(snapshot: Snapshot) -> None:
        nonlocal published_s, is_pending
        sample, belief, control = snapshot
        if belief:
            board.post(sample, belief, control)
        is_pending = 0 <= sample.time_s - published_s < _PUBLISH_SPACING_S
        if not is_pending:
            published_s = sample.time_s
            await publish_latest()

    try:
        async with broker.client(will=topics.will) as client:
            await topics.publish_availability(client, online=True)
            try:
                yield offer
                if is_pending:
                    await publish_latest()
            finally:
                await topics.publish_availability(client, online=False)
    except aiomqtt.MqttError as error:
        raise UserError(f"--mqtt {broker.address}: {error}; check that the broker runs") from None

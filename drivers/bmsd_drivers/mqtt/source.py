"""The `mqtt` source: readings that another program already publishes."""

import asyncio
import json
import math
import time
from typing import Annotated, Any

import aiomqtt
from pydantic import BeforeValidator, Field, field_validator, model_validator

from bmsd.broker import BrokerSettings
from bmsd.cell.battery import Battery
from bmsd.driver import SourceSettings
from bmsd.sample import Sample
from bmsd_drivers.channels import ABSENT, as_list, check_cell_count, json_field, number
from bmsd_drivers.joiner import Channel, Joiner, Slot
from bmsd_drivers.link import Link, LinkLost

MAX_PAYLOAD_BYTES = 65_536
# Readings of one moment come as separate messages, in either order.
_VOLTAGE_BEFORE_S = 0.05
_VOLTAGE_AFTER_S = 0.25
_MOST_QUEUED_MESSAGES = 1000


class Topic(Channel):
    """A bare topic stands for a table with only `topic`."""

    topic: str = Field(min_length=1, max_length=1000)
    """The exact topic, with no wildcard."""
    field: str | None = Field(None, min_length=1)
    """The key or dotted path in a JSON payload; without it the payload is a bare number."""

    @model_validator(mode="before")
    @classmethod
    def _from_topic(cls, value: object) -> object:
        return {"topic": value} if isinstance(value, str) else value

    @field_validator("topic")
    @classmethod
    def _check_topic(cls, topic: str) -> str:
        if "#" in topic or "+" in topic or not topic.isprintable():
            raise ValueError("a wildcard could mix several batteries; write the exact topic")
        return topic


class MqttSourceSettings(SourceSettings):
    broker: BrokerSettings = Field(default_factory=lambda: BrokerSettings.model_validate({}))
    """The connection keys of `[mqtt]`, which is used where this table is left out."""
    current_a: Topic
    """The current's topic; each one received makes a sample."""
    voltage_v: Topic
    """The pack voltage's topic."""
    temperature_c: Annotated[tuple[Topic, ...], BeforeValidator(as_list)] = ()
    """One temperature topic, or a list."""
    cell_voltages_v: tuple[Topic, ...] = Field((), max_length=1000)
    """A topic for each cell in series, in order."""
    supply_v: Topic | None = None
    """The topic of the charger's input voltage."""
    stale_after_s: float = Field(150.0, gt=0, le=3600)
    """Silence for this long makes the battery offline; a charger needs 3 or less."""

    def create(self, battery: Battery) -> "MqttLink":
        check_cell_count(len(self.cell_voltages_v), battery)
        return MqttLink(self.broker, MqttDecoder(self))


class MqttDecoder:
    def __init__(self, settings: MqttSourceSettings) -> None:
        self.joiner = Joiner(
            settings.stale_after_s,
            settings.current_a,
            settings.voltage_v,
            settings.temperature_c,
            settings.cell_voltages_v,
            settings.supply_v,
        )
        self.counters = self.joiner.counters
        self.topics: dict[str, list[Slot[Topic]]] = {}
        for slot in self.joiner.slots:
            self.topics.setdefault(slot.channel.topic, []).append(slot)
        self._has_new_voltage = False

    def feed(self, topic: str, payload: bytes, retained: bool, now_s: float) -> list[Sample]:
        """A current with no voltage of its own moment waits for one, or for `flush`."""
        if retained:
            self.counters["retained"] += 1
            return []
        joiner, document = self.joiner, _parse(payload)
        readings = {
            slot: number(value)
            for slot in self.topics.get(topic, ())
            if (value := _value(document, slot.channel.field)) is not ABSENT
        }
        samples = self.flush() if joiner.current in readings else []
        for slot, reading in readings.items():
            joiner.update(slot, reading, now_s)
        self._has_new_voltage |= joiner.voltage in readings
        if self._has_new_voltage and now_s - joiner.voltage.time_s <= _VOLTAGE_BEFORE_S:
            samples += self.flush()
        return samples

    def flush(self) -> list[Sample]:
        if self.joiner.has_new_current:
            self._has_new_voltage = False
        return self.joiner.take()


def _parse(payload: bytes) -> Any:
    if len(payload) > MAX_PAYLOAD_BYTES:
        return math.nan
    try:
        return json.loads(payload)
    except (ValueError, RecursionError):
        return payload.decode(errors="replace")


def _value(document: Any, field: str | None) -> Any:
    """Text such as `unavailable` withdraws every field; other JSON just lacks this one."""
    if field is None:
        return document
    return json_field(document, field) if isinstance(document, dict | list) else math.nan


class MqttLink(Link):
    def __init__(self, broker: BrokerSettings, decoder: MqttDecoder) -> None:
        super().__init__(f"MQTT source {broker.address}", decoder.counters)
        self._broker = broker
        self._decoder = decoder

    async def _serve(self) -> None:
        client = self._broker.client(max_queued_incoming_messages=_MOST_QUEUED_MESSAGES)
        try:
            async with client:
                codes = await client.subscribe([(topic, 0) for topic in self._decoder.topics])
                if any(code != 0 for code in codes):
                    raise LinkLost("the broker refused a subscription; check its access rules")
                self.connected = True
                await self._listen(client)
        except aiomqtt.MqttError as error:
            raise LinkLost(error) from None
        finally:
            self.connected = False

    async def _listen(self, client: aiomqtt.Client) -> None:
        decoder, joiner = self._decoder, self._decoder.joiner
        while True:
            message = await self._next_message(client)
            now_s = time.monotonic()
            self._deliver(decoder.feed(str(message.topic), message.payload, message.retain, now_s))
            if not message.retain and (lacking := joiner.lacking(now_s)):
                self._complain(f"no valid reading for {lacking[0]}; check its topic and field")

    async def _next_message(self, client: aiomqtt.Client) -> aiomqtt.Message:
        joiner = self._decoder.joiner
        if not joiner.has_new_current:
            return await anext(client.messages)
        # A task of its own, because a time-out that cancelled the read could lose a message.
        coming = asyncio.ensure_future(anext(client.messages))
        try:
            left_s = joiner.current.time_s + _VOLTAGE_AFTER_S - time.monotonic()
            done, _ = await asyncio.wait([coming], timeout=max(left_s, 0))
            if not done:
                self._deliver(self._decoder.flush())
            return await coming
        finally:
            coming.cancel()

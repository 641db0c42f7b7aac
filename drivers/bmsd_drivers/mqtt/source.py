"""The `mqtt` source: readings that another program already publishes."""

import json
import logging
import math
from typing import Any

import aiomqtt
from pydantic import Field

from bmsd.broker import BrokerSettings, refused_login
from bmsd.cell.battery import Battery
from bmsd.driver import SourceSettings
from bmsd.sample import Sample
from bmsd_drivers.channels import ABSENT, check_cell_count, json_field
from bmsd_drivers.held.keys import names_a_mosfet_sensor
from bmsd_drivers.held.link import HeldLink
from bmsd_drivers.held.readings import Readings
from bmsd_drivers.held.sampler import Sampler
from bmsd_drivers.held.slots import HeldSlot, is_switch
from bmsd_drivers.link import LinkLost
from bmsd_drivers.mqtt.presets import spellings
from bmsd_drivers.mqtt.settings import Topic, TopicKeys
from bmsd_drivers.mqtt.venus import VenusKeepalive

log = logging.getLogger(__name__)

MAX_PAYLOAD_BYTES = 65_536
_MOST_QUEUED_MESSAGES = 1000


class MqttSourceSettings(TopicKeys, SourceSettings):
    broker: BrokerSettings = Field(default_factory=lambda: BrokerSettings.model_validate({}))
    """The connection keys of `[mqtt]`, which is used where this table is left out."""
    stale_after_s: float = Field(150.0, gt=0, le=3600)
    """Silence for this long makes the battery offline; a charger needs 3 or less."""

    def create(self, battery: Battery) -> "MqttLink":
        check_cell_count(len(self.cell_voltages_v), battery)
        for sensor in self.temperature_c:
            if names_a_mosfet_sensor(sensor.field or sensor.topic):
                log.warning(
                    "[source] temperature_c: %r looks like the MOSFETs' sensor, which is far"
                    " warmer than the cells; name one on a cell",
                    sensor.field or sensor.topic,
                )
        return MqttLink(self, MqttDecoder(self, battery))


class MqttDecoder:
    def __init__(self, settings: MqttSourceSettings, battery: Battery) -> None:
        cells, optional = settings.preset_channels(battery.series)
        readings = Readings(
            [*settings.channels(), *(("cell_voltages_v", cell) for cell in cells)],
            settings.stale_after_s,
            battery.capacity_ah,
            settings.feeds_charger,
            optional,
        )
        self.sampler = Sampler(readings)
        self.topics: dict[str, list[HeldSlot[Topic]]] = {}
        for slot in readings.slots:
            for topic in spellings(settings.preset, settings.prefix, slot.channel.topic):
                self.topics.setdefault(topic, []).append(slot)
        self.live_topics: set[str] = set()
        self.retained_topics: set[str] = set()

    def feed(self, topic: str, payload: bytes, retained: bool, now_s: float) -> list[Sample]:
        document = _parse(payload)
        values = {
            slot: value
            for slot in self.topics.get(topic, ())
            if (value := _value(document, slot.channel.field)) is not ABSENT
        }
        if not retained:
            self.live_topics.add(topic)
            return self.sampler.update(values, now_s) if values else []
        self.sampler.counters["retained"] += 1
        self.retained_topics.add(topic)
        # A measurement of unknown age is useless, but a switch may not be sent again for months.
        for slot, value in values.items():
            if is_switch(slot.key):
                slot.put(value, now_s)
        return []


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


class MqttLink(HeldLink[Topic]):
    def __init__(self, settings: MqttSourceSettings, decoder: MqttDecoder) -> None:
        super().__init__(f"MQTT source {settings.broker.address}", decoder.sampler)
        self.decoder = decoder
        self._settings = settings
        self._keepalive: VenusKeepalive | None = None

    async def _serve(self) -> None:
        settings, decoder = self._settings, self.decoder
        client = settings.broker.client(max_queued_incoming_messages=_MOST_QUEUED_MESSAGES)
        if settings.preset == "venus":
            self._keepalive = VenusKeepalive(client, settings.prefix, settings.stale_after_s)
        decoder.live_topics.clear()
        try:
            async with client:
                codes = await client.subscribe([(topic, 0) for topic in decoder.topics])
                if any(code != 0 for code in codes):
                    raise LinkLost("the broker refused a subscription; check its access rules")
                await self._listen(lambda: anext(client.messages), self._decode)
        except aiomqtt.MqttError as error:
            raise LinkLost(refused_login(error) or error) from None

    def _decode(self, message: aiomqtt.Message, now_s: float) -> list[Sample]:
        return self.decoder.feed(str(message.topic), message.payload, message.retain, now_s)

    async def _tick(self, now_s: float) -> None:
        if self._keepalive:
            await self._keepalive.ask(self.decoder.live_topics, self.sampler.heard_s, now_s)

    def _why_lacking(self, slot: HeldSlot[Topic], now_s: float) -> str:
        decoder = self.decoder
        topics = [topic for topic, slots in decoder.topics.items() if slot in slots]
        live = [topic for topic in topics if topic in decoder.live_topics]
        name = " or ".join(map(repr, live or topics))
        if not math.isnan(slot.value):
            return f"the topic {name} has been silent for {now_s - slot.time_s:.0f} s"
        if live:
            return f"the topic {name} brings no number in range; check its field, and the sender"
        if decoder.retained_topics.intersection(topics):
            return f"the topic {name} is silent so far, but for a retained message of unknown age"
        return f"the topic {name} is silent so far; check its spelling, and that its sender runs"

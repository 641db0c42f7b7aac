"""Announces the battery to Home Assistant as one device."""

import asyncio
import json
import random

import aiomqtt

from bmsd.cell.battery import Battery
from bmsd.charging.inverter.settings import InverterSettings
from bmsd.charging.settings import ChargerSettings
from bmsd.publish.entities import Entity, entities
from bmsd.publish.settings import MqttSettings
from bmsd.publish.topics import Topics
from bmsd.version import __version__

# Every device hears that Home Assistant is back; they should not all answer at once.
_ANSWER_DELAY_S = (0.1, 1.0)
# For the listener to pass on a retained message that has arrived.
_HEARING_S = 0.05
# Home Assistant removes entities in the background, and meanwhile still renders their templates.
_REMOVAL_S = 1.0


class HomeAssistant:
    def __init__(
        self,
        name: str,
        battery: Battery,
        charger: ChargerSettings | None,
        settings: MqttSettings,
        *,
        inverter: InverterSettings | None = None,
        is_bank: bool = False,
        via: str | None = None,
    ) -> None:
        """`via` names the bank that this battery is a pack of."""
        topics, device_id = Topics(name), f"bmsd_{name}"
        self._status_topic = f"{settings.discovery_prefix}/status"
        self._config_topic = f"{settings.discovery_prefix}/device/{device_id}/config"
        chosen = entities(topics, battery.series, charger, settings.commands, inverter, is_bank)
        self._components = {
            key: {**entity, "unique_id": f"{device_id}-{key}"} for key, entity in chosen.items()
        }
        layout = f"Bank, {battery.series}S" if is_bank else f"{battery.series}S{battery.parallel}P"
        self._shared = {
            "device": {
                "identifiers": [device_id],
                "name": name,
                "model": f"{layout} {battery.cell.chemistry.upper()}, {battery.capacity_ah:g} Ah",
                "sw_version": __version__,
                **({"via_device": f"bmsd_{via}"} if via else {}),
            },
            "origin": {"name": "bmsd", "sw_version": __version__},
            "state_topic": topics.state,
            "availability_topic": topics.availability,
        }
        self._removed: dict[str, Entity] = {}

    async def subscribe(self, client: aiomqtt.Client) -> None:
        # In two steps: once the second is answered, the retained configuration has arrived.
        await client.subscribe(self._config_topic)
        await client.subscribe(self._status_topic)

    def hear(self, message: aiomqtt.Message) -> float | None:
        """In how many seconds to announce again, if this message calls for it."""
        if message.topic.value == self._config_topic and message.retain:
            self._removed = self._gone_from(message.payload)
            return 0.0 if self._removed else None
        if message.topic.value == self._status_topic and message.payload == b"online":
            return random.uniform(*_ANSWER_DELAY_S)
        return None

    async def announce(self, client: aiomqtt.Client) -> None:
        """No state is published before this returns, so none meets an entity of earlier times."""
        await asyncio.sleep(_HEARING_S)
        # An entity goes away only if it is sent once with nothing but its platform.
        if self._removed:
            await self._publish(client, self._removed | self._components)
            self._removed = {}
            await asyncio.sleep(_REMOVAL_S)
        await self._publish(client, self._components)

    async def _publish(self, client: aiomqtt.Client, components: dict[str, Entity]) -> None:
        payload = json.dumps({**self._shared, "components": components})
        await client.publish(self._config_topic, payload, retain=True)

    def _gone_from(self, earlier_payload: bytes) -> dict[str, Entity]:
        """What an earlier configuration announced and this one lacks, such as the controls."""
        try:
            earlier = json.loads(earlier_payload)["components"]
            gone = earlier.keys() - self._components.keys()
            return {key: {"platform": earlier[key]["platform"]} for key in gone}
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            return {}

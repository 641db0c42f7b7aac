"""The `home-assistant` source: any battery that Home Assistant already shows."""

import asyncio
import math
import time
from typing import Any, Self
from urllib.parse import urlsplit

from pydantic import Field, field_validator, model_validator

from bmsd.broker import tls_context
from bmsd.cell.battery import Battery
from bmsd.driver import SourceSettings
from bmsd.errors import UserError
from bmsd.sample import Sample
from bmsd.settings import LocalPath
from bmsd_drivers.channels import check_cell_count
from bmsd_drivers.held.keys import ReadingKeys, names_a_mosfet_sensor
from bmsd_drivers.held.link import HeldLink
from bmsd_drivers.held.readings import Readings
from bmsd_drivers.held.sampler import Sampler
from bmsd_drivers.held.slots import HeldSlot
from bmsd_drivers.home_assistant.api import Connection, Server, State, TokenRefused, connect
from bmsd_drivers.home_assistant.entities import Entity
from bmsd_drivers.secret import read_secret

TOKEN_VARIABLE = "BMSD_HOME_ASSISTANT_TOKEN"
# Each refusal raises a notification there, and several can get this computer banned.
_PAUSE_AFTER_REFUSAL_S = 300.0


class EntityKeys(ReadingKeys[Entity]):
    @model_validator(mode="after")
    def _check_entities(self) -> Self:
        for key, channel in self.channels():
            if channel.unit and (problem := channel.unit_problem(key, None)):
                raise ValueError(f"{key}: {problem}")
            if key == "temperature_c" and names_a_mosfet_sensor(channel.entity):
                raise ValueError(
                    f"{key}: {channel.entity} is the MOSFETs' sensor, which is far warmer than the"
                    " cells; name one on a cell, or none"
                )
        return self


class HomeAssistantSettings(EntityKeys, SourceSettings):
    url: str = "http://homeassistant.local:8123"
    """Home Assistant's address, as in the browser."""
    token_file: LocalPath | None = None
    """Holds a long-lived access token; by default the environment's `BMSD_HOME_ASSISTANT_TOKEN`."""
    ca_file: LocalPath | None = None
    """For https, the authority to trust in place of the system's."""
    stale_after_s: float = Field(30.0, gt=0, le=3600)
    """Silence for this long makes the battery offline; a charger needs 3 or less."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_a_token(cls, keys: Any) -> Any:
        if isinstance(keys, dict) and "token" in keys:
            raise ValueError(f"token: keep it in a token_file, or in {TOKEN_VARIABLE}")
        return keys

    @field_validator("url")
    @classmethod
    def _check_url(cls, url: str) -> str:
        """Home Assistant is always at the root, so the path of a copied address is dropped."""
        try:
            parts = urlsplit(url.strip() if "//" in url else f"http://{url.strip()}")
            scheme = {"ws": "http", "wss": "https"}.get(parts.scheme, parts.scheme)
            is_plain = parts.hostname and parts.port != 0 and "@" not in parts.netloc
            if scheme in ("http", "https") and is_plain:
                return f"{scheme}://{parts.netloc}"
        except ValueError:
            pass
        raise ValueError("should be like http://homeassistant.local:8123")

    def server(self) -> Server:
        """Reads the token and the certificate. Raises UserError."""
        token = read_secret(self.token_file, TOKEN_VARIABLE, "token").removeprefix("Bearer ")
        if not token:
            raise UserError(
                "[source] no token; make a long-lived access token on your profile's Security page"
                f" in Home Assistant, and put it in token_file or {TOKEN_VARIABLE}"
            )
        try:
            tls = tls_context(self.ca_file) if self.url.startswith("https") else None
        except OSError as error:
            cause = f"cannot load the certificate: {error.strerror}"
            raise UserError(f"{self.ca_file}: {cause}") from None
        return Server(self.url, token, tls)

    def sampler(self, battery: Battery, only_fresh: bool) -> Sampler[Entity]:
        check_cell_count(len(self.cell_voltages_v), battery)
        return Sampler(
            Readings(self.channels(), self.stale_after_s, battery.capacity_ah, only_fresh)
        )

    def create(self, battery: Battery) -> "HomeAssistantLink":
        return HomeAssistantLink(self.server(), self.sampler(battery, self.feeds_charger))


class HomeAssistantLink(HeldLink[Entity]):
    """Home Assistant sends only changes, so a live connection says that the rest still holds."""

    def __init__(self, server: Server, sampler: Sampler[Entity]) -> None:
        super().__init__(f"Home Assistant at {server.url}", sampler)
        self._server = server
        self._states: dict[str, State] = {}
        self._retry_s = -math.inf

    async def _serve(self) -> None:
        await asyncio.sleep(max(self._retry_s - time.monotonic(), 0))
        entities = [slot.channel.entity for slot in self.sampler.readings.slots]
        try:
            async with connect(self._server, entities) as connection:
                await self._follow(connection)
        except TokenRefused:
            self._retry_s = time.monotonic() + _PAUSE_AFTER_REFUSAL_S
            raise

    async def _follow(self, connection: Connection) -> None:
        self._states = connection.states
        samples = self._update(list(self._states), time.monotonic())
        # The first states may be old, and a charger must wait for readings of the present.
        if not self.sampler.readings.only_fresh:
            self._deliver(samples)
        await self._listen(
            connection.receive, lambda event, now_s: self._update(connection.apply(event), now_s)
        )

    def _update(self, entities: list[str], now_s: float) -> list[Sample]:
        values = {
            slot: slot.channel.reading(slot.key, *self._states.get(entity, (None, None)))
            for slot in self.sampler.readings.slots
            if (entity := slot.channel.entity) in entities
        }
        return self.sampler.update(values, now_s)

    async def _tick(self, now_s: float) -> None:
        self._deliver(self.sampler.update({}, now_s))

    def _why_lacking(self, slot: HeldSlot[Entity], now_s: float) -> str:
        entity = slot.channel.entity
        if (state := self._states.get(entity)) is None:
            return f"there is no entity {entity}; check its id under Developer tools, States"
        if not math.isnan(slot.value):
            return f"{entity} has not changed for {now_s - slot.time_s:.0f} s; is its device alive?"
        is_there = state.value not in ("unavailable", "unknown")
        problem = is_there and slot.channel.unit_problem(slot.key, state.unit)
        return problem or f"{entity} is {state.value!r:.40}"

"""The `[mqtt]` and `[web]` tables."""

from pydantic import Field

from bmsd.broker import HOST_PATTERN, BrokerSettings
from bmsd.settings import Settings, pattern

NAME_PATTERN = pattern(r"^[A-Za-z0-9_-]{1,64}$", "1 to 64 ASCII letters, digits, _ or -")
"""Safe in a topic, a file name and a Home Assistant id."""
_TOPIC_PATTERN = pattern(r"^[\w-]+(/[\w-]+)*$", "a topic with no wildcard or spaces")


class MqttSettings(BrokerSettings):
    interval_s: float = Field(1.0, ge=0, le=3600)
    """Time between state messages; 0 publishes every sample."""
    commands: bool = False
    """Accept commands. Anyone who may publish to the broker can then send them."""
    home_assistant: bool = True
    """Announce the battery to Home Assistant."""
    discovery_prefix: str = Field("homeassistant", pattern=_TOPIC_PATTERN, max_length=128)
    """Home Assistant's discovery prefix."""


class WebSettings(Settings):
    host: str = Field("127.0.0.1", pattern=HOST_PATTERN)
    """`0.0.0.0` opens the page, which has no login, to the whole network."""
    port: int = Field(8080, ge=1, le=65535)
    """TCP port."""

    @property
    def url(self) -> str:
        return f"http://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}/"

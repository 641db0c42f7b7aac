"""Venus OS publishes nothing unless it is asked to, and stops 60 s after the last request."""

import math
from collections.abc import Collection

import aiomqtt

_LONGEST_PAUSE_S = 20.0
_ONLY_CHANGES = '{"keepalive-options": ["suppress-republish"]}'


class VenusKeepalive:
    """Sends only read requests (`R/`), never a write (`W/`)."""

    def __init__(self, client: aiomqtt.Client, prefix: str, stale_after_s: float) -> None:
        self._client = client
        self._topic = f"R/{prefix.split('/')[1]}/keepalive"
        self._prefix = f"{prefix}/"
        self._pause_s = min(_LONGEST_PAUSE_S, stale_after_s / 4)
        self._asked_s = -math.inf

    async def ask(self, known_topics: Collection[str], heard_s: float, now_s: float) -> None:
        """Have the known values sent again, so that a battery at rest differs from a lost one."""
        if now_s - self._asked_s < self._pause_s:
            return
        has_answered = bool(known_topics) and heard_s >= self._asked_s
        self._asked_s = now_s
        # An empty request brings every topic of the GX device, which is costly for it.
        await self._client.publish(self._topic, _ONLY_CHANGES if has_answered else "")
        for topic in known_topics if has_answered else ():
            if topic.startswith(self._prefix):
                await self._client.publish(f"R{topic.removeprefix('N')}", "")

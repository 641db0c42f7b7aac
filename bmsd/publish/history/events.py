"""A short log of what happened. A condition is one entry, from its start to its end."""

from collections import deque
from collections.abc import Iterable, Set
from dataclasses import dataclass, replace

KEPT_EVENTS = 300
_MAX_NAME_LENGTH = 80
# A condition that comes back this soon joins its last entry, so that it cannot flood the log.
_SAME_EPISODE_S = 1800.0

Condition = tuple[str, str]
"""A kind, such as `fault`, and a name."""


@dataclass(slots=True)
class Event:
    time: float
    kind: str
    name: str = ""
    end_time: float | None = None
    """None while it lasts; for what happens in a moment, the time of the last repeat."""
    count: int = 1
    bms_soc: float | None = None
    """What the BMS read at a full charge."""


class EventLog:
    def __init__(self, saved: Iterable[Event]) -> None:
        self.events = deque(saved, maxlen=KEPT_EVENTS)
        self._standing: dict[Condition, Event] = {}

    def note(self, time: float, kind: str, bms_soc: float | None = None) -> None:
        event = self._begin(time, (kind, ""))
        event.end_time, event.bms_soc = time, bms_soc

    def follow(self, time: float, conditions: Set[Condition]) -> None:
        """`conditions` are all that stand now."""
        if conditions == self._standing.keys():
            return
        for condition in self._standing.keys() - conditions:
            self._standing.pop(condition).end_time = time
        for condition in sorted(conditions - self._standing.keys()):
            self._standing[condition] = self._begin(time, condition)

    def save(self, now: float) -> list[Event]:
        """Nobody knows how long a condition outlasts the daemon, so it is saved as ended."""
        return [
            replace(event, end_time=now if event.end_time is None else event.end_time)
            for event in self.events
        ]

    def _begin(self, time: float, condition: Condition) -> Event:
        kind, name = condition[0], condition[1][:_MAX_NAME_LENGTH]
        last = next((e for e in reversed(self.events) if (e.kind, e.name) == (kind, name)), None)
        if last and last.end_time is not None and 0 <= time - last.end_time <= _SAME_EPISODE_S:
            last.end_time, last.count = None, last.count + 1
            return last
        self.events.append(event := Event(time, kind, name))
        return event

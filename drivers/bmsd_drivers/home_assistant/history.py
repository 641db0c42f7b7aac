"""Fetches what Home Assistant has recorded of a source's entities, as a log for `bmsd replay`."""

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from bmsd.base.files import cannot_write, replacing
from bmsd.cell.battery import Battery
from bmsd.errors import UserError
from bmsd.logs.formats.recording import Shape
from bmsd.sample import Sample
from bmsd_drivers.home_assistant.api import Connection, State, connect
from bmsd_drivers.home_assistant.source import HomeAssistantSettings
from bmsd_drivers.link import LinkLost

MOST_DAYS = 366
_DAY_S = 86_400
# Small enough that a day of 20 busy entities never has to fit into either side's memory.
_WINDOW_S = 3600
_LONGEST_ANSWER_S = 120.0
_TICK_S = 60.0
# This long without any change, and then `unavailable`: Home Assistant or the device was down.
_OUTAGE_S = 300.0


class Fetched(NamedTuple):
    samples: int
    start: datetime
    end: datetime


class _Change(NamedTuple):
    time_s: float
    entity: str
    state: State


def fetch_history(
    settings: HomeAssistantSettings,
    battery: Battery,
    path: Path,
    days: float = 10.0,
    progress: Callable[[float], None] = lambda share: None,
) -> Fetched:
    """Write the last `days` (Home Assistant keeps 10 by default) in the recorder's format.

    Units, signs and held values are treated as the live source treats them. `progress` is told
    the share done. Raises UserError, and then leaves `path` as it was.
    """
    if not 0 < days <= MOST_DAYS:
        raise UserError(f"the history can span up to {MOST_DAYS} days, not {days:g}")
    try:
        with replacing(path) as file:
            log = _Log(settings, battery, file)
            asyncio.run(_fetch(settings, log, days * _DAY_S, progress))
            return log.finish()
    except LinkLost as error:
        raise UserError(f"Home Assistant at {settings.url}: {error}") from None
    except OSError as error:
        raise cannot_write(path, error) from None


async def _fetch(
    settings: HomeAssistantSettings, log: "_Log", span_s: float, progress: Callable[[float], None]
) -> None:
    entities = sorted({channel.entity for _, channel in settings.channels()})
    async with connect(settings.server(), entities) as connection:
        if unknown := [entity for entity in entities if entity not in connection.states]:
            raise LinkLost(f"there is no entity {unknown[0]}; check its id")
        end_s = time.time()
        windows = math.ceil(span_s / _WINDOW_S)
        for window in range(windows):
            from_s, to_s = (end_s - span_s * (1 - (window + n) / windows) for n in (0, 1))
            for change in await _changes(connection, entities, from_s, to_s):
                log.add(change)
            progress((window + 1) / windows)
        log.hold_until(end_s)


async def _changes(
    connection: Connection, entities: list[str], from_s: float, to_s: float
) -> list[_Change]:
    async with asyncio.timeout(_LONGEST_ANSWER_S):
        # With every attribute, because an entity's unit can be changed at any time.
        result = await connection.ask(
            "history/history_during_period",
            start_time=_date(from_s).isoformat(),
            end_time=_date(to_s).isoformat(),
            entity_ids=entities,
            significant_changes_only=False,
        )
    try:
        return sorted(_read(result, from_s, to_s), key=lambda change: change.time_s)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise LinkLost("its history is not in the expected form") from None


def _read(result: Any, from_s: float, to_s: float) -> Iterator[_Change]:
    for entity, rows in result.items():
        for row in rows:
            state = State(row["s"], row.get("a", {}).get("unit_of_measurement"))
            yield _Change(max(from_s, min(to_s, float(row["lu"]))), entity, state)


def _date(unix_time_s: float) -> datetime:
    return datetime.fromtimestamp(unix_time_s, UTC)


class _Log:
    def __init__(self, settings: HomeAssistantSettings, battery: Battery, file: BinaryIO) -> None:
        # The pace of the live source, and what a charger needs, have no bearing on a history.
        slow = settings.model_copy(update={"stale_after_s": 2 * _TICK_S})
        self._sampler = slow.sampler(battery, only_fresh=False)
        self._states: dict[str, State] = {}
        self._file = file
        sensors = len(settings.temperature_c)
        self._shape = Shape(
            temperature=sensors > 0,
            sensors=sensors if sensors > 1 else 0,
            cells=len(settings.cell_voltages_v),
            supply=settings.supply_v is not None,
            bms=any(key.startswith("bms_") for key, _ in settings.channels()),
        )
        self._count = 0
        self._first_s = self._last_s = math.nan
        file.write(self._shape.header().encode())

    def add(self, change: _Change) -> None:
        time_s, entity, state = change
        if self._states.get(entity) == state:
            return
        self._states[entity] = state
        is_lost = state.value in ("unavailable", "unknown")
        if not (is_lost and time_s - self._sampler.heard_s > _OUTAGE_S):
            self._tick_until(time_s)
        values = {
            slot: slot.channel.reading(slot.key, *state)
            for slot in self._sampler.readings.slots
            if slot.channel.entity == entity
        }
        self._write(self._sampler.update(values, time_s))

    def hold_until(self, time_s: float) -> None:
        self._tick_until(time_s)
        self._write(self._sampler.update({}, time_s) + self._sampler.flush())

    def finish(self) -> Fetched:
        if self._count >= 2:
            return Fetched(self._count, _date(self._first_s), _date(self._last_s))
        readings = self._sampler.readings
        for slot in (*readings.currents, readings.voltage):
            entity = slot.channel.entity
            if entity not in self._states:
                raise LinkLost(f"it has no history of {entity}; check what its recorder excludes")
            if problem := slot.channel.unit_problem(slot.key, self._states[entity].unit):
                raise LinkLost(problem)
        raise LinkLost("its history never has a current and a voltage together")

    def _tick_until(self, time_s: float) -> None:
        sampler = self._sampler
        while -math.inf < sampler.heard_s < time_s - _TICK_S:
            self._write(sampler.update({}, sampler.heard_s + _TICK_S))

    def _write(self, samples: list[Sample]) -> None:
        for sample in samples:
            if self._count == 0:
                self._first_s = sample.time_s
            self._count, self._last_s = self._count + 1, sample.time_s
            since_s = sample.time_s - self._first_s
            row = self._shape.row(
                sample._replace(time_s=since_s), since_s, self._last_s, self._count
            )
            self._file.write(row.encode())

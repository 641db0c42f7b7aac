"""Adds a second source's cells, and probes' temperatures, to a source's samples."""

import asyncio
import logging
import math
import time
from collections import Counter
from typing import NoReturn

from bmsd.cell.battery import Battery
from bmsd.driver import Emit, Source, SourceSettings, Thermometer, find_thermometer
from bmsd.sample import BmsView, Sample

log = logging.getLogger(__name__)

_TICK_S = 1.0
# A source that holds its readings delivers the old and the new of one moment together.
_SAME_MOMENT_S = 0.02


def join(settings: SourceSettings, source: Source, battery: Battery) -> Source:
    """`source` is what `settings.create` made, and what an output shares its link with."""
    cells = thermometer = None
    if second := settings.cells_from:
        cells = SecondSource(join(second, second.create(battery), battery), second)
    if settings.ds18b20:
        thermometer = find_thermometer("ds18b20")(settings.ds18b20)
    return Joined(source, cells, thermometer) if cells or thermometer else source


class SecondSource:
    """The latest sample of `cells_from`, for as long as it is fresh."""

    def __init__(self, source: Source, settings: SourceSettings) -> None:
        self.source = source
        self._stale_after_s = settings.stale_after_s
        self._feeds_charger = settings.feeds_charger
        self._latest: Sample | None = None
        self._heard_s = time.monotonic()
        self._is_named_silent = False
        self._previous_s, self._previous_v = -math.inf, math.nan
        self._apart_s, self._pack_then_v = math.inf, math.nan

    def take(self, sample: Sample, now_s: float) -> None:
        if self._is_named_silent:
            log.info("[source.cells_from] works again")
        self._latest, self._heard_s, self._is_named_silent = sample, now_s, False
        self._apart_s, self._pack_then_v = now_s - self._previous_s, self._previous_v

    def add_to(self, sample: Sample, now_s: float) -> Sample:
        self._previous_s, self._previous_v = now_s, sample.voltage_v
        if now_s - self._heard_s <= self._apart_s + _SAME_MOMENT_S:
            self._apart_s, self._pack_then_v = now_s - self._heard_s, sample.voltage_v
        latest = self._latest
        if latest is None or self._is_silent(now_s):
            return sample._replace(bms=self._view_in_silence(sample.bms))
        if cells_v := latest.cell_voltages_v:
            # The load may have changed since they were read; the first source saw by how much.
            moved_v = (sample.voltage_v - self._pack_then_v) / len(cells_v)
            sample = sample._replace(cell_voltages_v=tuple(v + moved_v for v in cells_v))
        if latest.temperature_c is not None:
            sample = sample._replace(
                temperature_c=latest.temperature_c, temperatures_c=latest.temperatures_c
            )
        return sample._replace(bms=_both(sample.bms, latest.bms))

    def name_silence(self, now_s: float) -> None:
        if self._is_silent(now_s) and not self._is_named_silent:
            self._is_named_silent = True
            log.warning(
                "[source.cells_from] has been silent for %g s: counting goes on without its cells",
                self._stale_after_s,
            )

    def _is_silent(self, now_s: float) -> bool:
        return now_s - self._heard_s > self._stale_after_s

    def _view_in_silence(self, first: BmsView | None) -> BmsView | None:
        # Else the published SOC would jump between two devices' opinions.
        view = first and first._replace(soc=None)
        return (view or BmsView())._replace(allows_charge=False) if self._feeds_charger else view


def _both(first: BmsView | None, second: BmsView | None) -> BmsView | None:
    """The second's SOC; a veto or an alarm from either; the lower of each limit."""
    if first is None or second is None:
        return second or first

    def agreed(*answers: bool | None) -> bool | None:
        return min((answer for answer in answers if answer is not None), default=None)

    def lower(*limits: float | None) -> float | None:
        return min((limit for limit in limits if limit is not None), default=None)

    return BmsView(
        first.soc if second.soc is None else second.soc,
        agreed(first.allows_charge, second.allows_charge),
        agreed(first.allows_discharge, second.allows_discharge),
        tuple(sorted({*first.alarms, *second.alarms})),
        lower(first.charge_voltage_limit_v, second.charge_voltage_limit_v),
        lower(first.charge_current_limit_a, second.charge_current_limit_a),
        lower(first.discharge_current_limit_a, second.discharge_current_limit_a),
    )


class Joined:
    """Only the first source makes samples.

    When it falls silent the battery is offline. The second's current never stands in, because the
    filter has learned the errors of the first's sensor, and its σ would no longer be honest.
    """

    def __init__(
        self, first: Source, second: SecondSource | None, thermometer: Thermometer | None
    ) -> None:
        self.counters: Counter[str] = Counter()
        self._first = first
        self._second = second
        self._thermometer = thermometer

    async def run(self, emit: Emit) -> None:
        work = [self._first.run(lambda sample: emit(self._completed(sample))), self._watch()]
        if self._second:
            work.append(self._hear(self._second))
        if self._thermometer:
            work.append(self._thermometer.run())
        tasks = [asyncio.create_task(one) for one in work]
        try:
            ended, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            for task in ended:
                task.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            self._gather_counters()

    def _completed(self, sample: Sample) -> Sample:
        now_s = time.monotonic()
        if self._second:
            sample = self._second.add_to(sample, now_s)
        if self._thermometer is None:
            return sample
        probes_c = self._thermometer.temperatures_c(now_s)
        return sample._replace(
            temperature_c=sum(probes_c) / len(probes_c) if probes_c else None,
            temperatures_c=probes_c if len(probes_c) > 1 else (),
        )

    async def _hear(self, second: SecondSource) -> None:
        await second.source.run(lambda sample: second.take(sample, time.monotonic()))
        # A finite one has only fallen silent.
        await asyncio.Event().wait()

    async def _watch(self) -> NoReturn:
        while True:
            await asyncio.sleep(_TICK_S)
            self._gather_counters()
            if self._second:
                self._second.name_silence(time.monotonic())

    def _gather_counters(self) -> None:
        counts = dict(self._first.counters)
        if self._second:
            counts |= {f"cells_from_{key}": n for key, n in self._second.source.counters.items()}
        if self._thermometer:
            counts |= self._thermometer.counters
        for key, count in counts.items():
            self.counters[key] = count

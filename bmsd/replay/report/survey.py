"""One pass through a log, which keeps all that the report needs and little else."""

import sys
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from bmsd.pipeline.blocks import run_block
from bmsd.pipeline.step import Pipeline
from bmsd.replay.hindsight.ledger import Entries, Ledger, net_count
from bmsd.replay.player import Recording, require_samples
from bmsd.replay.progress import showing_progress
from bmsd.replay.report.cells import CellSurvey
from bmsd.replay.report.dead_band import SmallCurrents
from bmsd.replay.rows import RowMaker
from bmsd.sample_block import Floats, SampleBlock

DAY_S = 86400.0
COLD_C, FREEZING_C, HOT_C = 5.0, 0.0, 40.0
MOST_KEPT_ROWS = 20_000
# Less than this may be only the sensor's offset.
_CHARGING_C = 0.01
_KEPT = np.dtype([(name, float) for name in ("elapsed_s", "watched_h", "net", "bms_soc")])


@dataclass
class Temperatures:
    lowest_c: float = np.inf
    highest_c: float = -np.inf
    cold_h: float = 0.0
    hot_h: float = 0.0
    charging_frozen_h: float = 0.0


class Survey:
    def __init__(self, pipeline: Pipeline, start: datetime | None) -> None:
        self.pipeline, self.start = pipeline, start
        self.ledger = Ledger(pipeline.battery)
        self.cells = CellSurvey(pipeline.battery)
        self.small_currents = SmallCurrents()
        self.temperatures = Temperatures()
        self.days_wh: defaultdict[int, Floats] = defaultdict(lambda: np.zeros(2))
        """Energy in and out, by the number of the calendar day from 0."""
        self.kept: Entries = np.zeros(0, _KEPT)
        """Rows at even times, whose spacing doubles whenever there are too many."""
        self._spacing_s = 0.001
        self._maker = RowMaker(pipeline, None)
        self.totals = self._maker.totals
        midnight = start and start.replace(hour=0, minute=0, second=0, microsecond=0)
        self.since_midnight_s = (start - midnight).total_seconds() if start and midnight else 0.0

    def add(self, block: SampleBlock) -> None:
        stepped = run_block(self.pipeline, block)
        self._maker.rows_of(block, stepped)
        entries = self.ledger.add(block, stepped)
        if not len(entries):
            return
        accepted = ~np.isnan(stepped.watched_s)
        block, hours = block[accepted], stepped.watched_s[accepted] / 3600
        # The screen dropped a probe's impossible readings, and the model then had another value.
        is_measured = stepped.temperature_c[accepted] == block.temperature_c
        self._add_temperatures(block[is_measured], hours[is_measured])
        self.cells.add(block, entries, hours)
        self.small_currents.add(block.current_a)
        self._add_energy(entries["elapsed_s"], block.current_a * block.voltage_v * hours)
        self._keep(entries, block.bms_soc)

    def _add_temperatures(self, block: SampleBlock, hours: Floats) -> None:
        seen, heat_c = self.temperatures, block.temperature_c
        seen.lowest_c = float(heat_c.min(initial=seen.lowest_c))
        seen.highest_c = float(heat_c.max(initial=seen.highest_c))
        seen.cold_h += float(hours[heat_c < COLD_C].sum())
        seen.hot_h += float(hours[heat_c > HOT_C].sum())
        is_charging = block.current_a > _CHARGING_C * self.pipeline.battery.capacity_ah
        seen.charging_frozen_h += float(hours[is_charging & (heat_c < FREEZING_C)].sum())

    def _add_energy(self, elapsed_s: Floats, energy_wh: Floats) -> None:
        days, firsts = np.unique((elapsed_s + self.since_midnight_s) // DAY_S, return_index=True)
        both_wh = np.maximum(np.column_stack([energy_wh, -energy_wh]), 0.0)
        for day, total_wh in zip(days.tolist(), np.add.reduceat(both_wh, firsts), strict=True):
            self.days_wh[int(day)] += total_wh

    def _keep(self, entries: Entries, bms_soc: Floats) -> None:
        rows = np.zeros(len(entries), _KEPT)
        rows["elapsed_s"], rows["watched_h"] = entries["elapsed_s"], entries["watched_h"]
        rows["net"], rows["bms_soc"] = net_count(entries), bms_soc
        self.kept = np.concatenate([self.kept, self._thinned(rows)])
        while len(self.kept) > MOST_KEPT_ROWS:
            self._spacing_s *= 2
            self.kept = self._thinned(self.kept)

    def _thinned(self, rows: Entries) -> Entries:
        """The first row of each interval of watched time."""
        intervals = 3600 * rows["watched_h"] // self._spacing_s
        return rows[np.flatnonzero(np.diff(intervals, prepend=-1.0))]


def survey_log(
    pipeline: Pipeline, recording: Recording, start: datetime | None, name: str
) -> Survey:
    survey = Survey(pipeline, start)
    with showing_progress("Reading", as_bar=sys.stderr.isatty()) as show_progress:
        for block in recording.blocks():
            survey.add(block)
            show_progress(recording.progress)
    require_samples(pipeline, survey.totals, name)
    return survey

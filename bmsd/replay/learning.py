"""Gives the daemon a start from a battery's history."""

import sys
import time
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

from bmsd.base.files import write_atomically
from bmsd.daemon.config import Config
from bmsd.daemon.host.locks import locked_state
from bmsd.daemon.state import downtime
from bmsd.daemon.state.disk import Disk, Resumed, state_path
from bmsd.daemon.state.file import StateFile
from bmsd.errors import UserError
from bmsd.pipeline.saved_state import UnfitStateError
from bmsd.pipeline.step import Pipeline
from bmsd.replay.doubts import doubt
from bmsd.replay.player import Recording, require_samples
from bmsd.replay.progress import showing_progress
from bmsd.replay.rows import RowMaker, Totals

UNDATED_AGE_S = 30 * 86400.0
"""Long enough that the SOC is in doubt, and short enough that the battery is not."""
_CLOCK_SLACK_S = 600.0


class Learned(NamedTuple):
    pipeline: Pipeline
    totals: Totals
    end_time_s: float | None
    """In Unix seconds; None where the log has no date, or one in the future."""

    def age_s(self) -> float:
        return UNDATED_AGE_S if self.end_time_s is None else max(time.time() - self.end_time_s, 0.0)


def learn(config: Config, recording: Recording, start: datetime | None, name: str) -> Learned:
    """Raises UserError where the log is not of this battery."""
    # Without the charger: what tripped last week must not latch today.
    pipeline = Pipeline(config.battery, config.estimation)
    maker = RowMaker(pipeline, None)
    with showing_progress("Learning", as_bar=sys.stderr.isatty()) as show_progress:
        for block in recording.blocks():
            maker.run(block)
            show_progress(recording.progress)
    require_samples(pipeline, maker.totals, name)
    if sign := doubt(pipeline, maker.totals):
        raise UserError(
            f"{name}: does not suit [battery], so nothing is saved: {sign.partition(';')[0]};"
            " check [battery], and the log's units"
        )
    return Learned(pipeline, maker.totals, _end_time_s(start, maker.totals))


def _end_time_s(start: datetime | None, totals: Totals) -> float | None:
    """A log's dates may be in UTC or local time, so this is the earlier of the two."""
    if not (start and totals.first and totals.last):
        return None
    span_s = totals.last.time_s - totals.first.time_s
    try:
        end_s = min(start.timestamp(), start.replace(tzinfo=UTC).timestamp()) + span_s
    except (OverflowError, ValueError):
        return None
    return end_s if end_s <= time.time() + _CLOCK_SLACK_S else None


def require_free_state(config: Config, replace: bool) -> None:
    """To be called before long work. It makes no folder, as root's would be of no use."""
    if config.state_dir.is_dir():
        with locked_state(config.state_dir, config.name):
            _require_nothing_learned(config, replace)


def save_learned(config: Config, learned: Learned, replace: bool) -> None:
    """Only the estimate changes: latched faults, commands and totals stay as they were."""
    with locked_state(config.state_dir, config.name):
        _require_nothing_learned(config, replace)
        path = state_path(config)
        if path.is_file():
            write_atomically(path.with_name(f"{path.name}.before-learn"), path.read_bytes())
        disk, now, age_s = Disk(config), downtime.now(), learned.age_s()
        last_sample = now._replace(
            unix_time_s=now.unix_time_s - age_s, uptime_s=now.uptime_s - age_s
        )
        timing = downtime.Timing(last_sample=last_sample)
        contents, new = Resumed(disk.resume().pipeline, timing).contents(), learned.pipeline.save()
        contents["pipeline"] |= {part: new[part] for part in ("estimator", "capacity")}
        if error := disk.write(contents).state_error:
            raise UserError(f"{path}: cannot write: {error}")


def _require_nothing_learned(config: Config, replace: bool) -> None:
    path = state_path(config)
    with suppress(UnfitStateError, LookupError, TypeError):
        values = StateFile(path).read()
        if values is None or values["pipeline"]["estimator"] is None:
            return
    if not replace:
        raise UserError(
            f"{path}: holds what bmsd has learned so far, and is left as it is;"
            " `bmsd learn --replace` puts the history in its place"
        )

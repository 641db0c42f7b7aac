"""A pack's two files together: what a start makes of them, and the order of their writes."""

import logging
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import Field, ValidationError

from bmsd.daemon.config import Config
from bmsd.daemon.state.downtime import Timing
from bmsd.daemon.state.file import StateFile
from bmsd.daemon.state.safeguards import Safeguards, SafeguardsFile
from bmsd.pipeline.saved_state import (
    MismatchedStateError,
    UnfitStateError,
    inherit_safeguards,
    restore_pipeline,
    save_pipeline,
)
from bmsd.pipeline.step import Pipeline

log = logging.getLogger(__name__)


class _Header(Timing):
    save_number: int | None = Field(None, ge=0)


class Resumed(NamedTuple):
    pipeline: Pipeline
    timing: Timing = Timing(last_sample=None)

    def contents(self) -> dict[str, Any]:
        """Values that share nothing with the pipeline, so that a thread may write them."""
        return save_pipeline(self.pipeline) | self.timing.save()


class Written(NamedTuple):
    size_bytes: int = 0
    state_error: str | None = None
    safeguards_error: str | None = None
    """Set where neither file took the faults and commands."""


def state_path(config: Config) -> Path:
    # A trial on a log or the simulator must not overwrite what a real battery taught.
    trial = "" if config.source.live else f".{config.source_name}"
    return config.state_dir / f"{config.name}{trial}.json"


class Disk:
    """Every method blocks."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.path = state_path(config)
        self._file = StateFile(self.path)
        self._record = SafeguardsFile(self.path.with_suffix(".safeguards"))
        self._save_number = self._record.newest.save_number if self._record.newest else 0
        self._has_state_file = False

    def resume(self) -> Resumed:
        """Whatever is wrong with the files, the battery still has to be watched."""
        config = self._config
        # A trial with a first guess is meant to run the same way every time.
        is_repeatable = not config.source.live and config.estimation.soc0 is not None
        resumed, unfit = (Resumed(config.new_pipeline()), None) if is_repeatable else self._read()
        supervisor = resumed.pipeline.supervisor
        # Charging at full current needs a place for the next fault.
        if config.charger and (error := self._write_record(supervisor.save())):
            log.warning("cannot write %s: %s; halving the current", self._record.path, error)
            supervisor.distrust_history()
        if unfit:
            self._file.set_aside(unfit)
            # Now, or a kill before the first save would lift what holds the charger back.
            self.write(resumed.contents())
        return resumed

    def write(self, contents: dict[str, Any]) -> Written:
        """The record goes first, as it is small and matters most."""
        supervisor = contents["pipeline"]["supervisor"]
        record_error = self._write_record(supervisor)
        try:
            size_bytes = self._file.write(contents | {"save_number": self._save_number})
        except OSError as error:
            if record_error:
                self._record.mark_incomplete()
            return Written(0, _cause(error), record_error)
        if not self._has_state_file:
            self._has_state_file = True
            self._write_record(supervisor)
        return Written(size_bytes)

    def _write_record(self, supervisor: dict[str, Any]) -> str | None:
        self._save_number += 1
        if self._config.charger is None:
            return None
        safeguards = Safeguards(
            save_number=self._save_number,
            has_state_file=self._has_state_file,
            supervisor=supervisor,
        )
        try:
            self._record.write(safeguards)
        except OSError as error:
            return _cause(error)
        return None

    def _read(self) -> tuple[Resumed, UnfitStateError | None]:
        record = self._record.newest
        unfit: UnfitStateError | None = None
        resumed = Resumed(self._config.new_pipeline())
        try:
            values = self._file.read()
            if values is None and record and record.has_state_file:
                log.info("%s was deleted, so faults and commands are forgotten", self.path)
                return resumed, None
            if values is not None:
                header = self._read_header(values)
                if record and record.save_number <= (header.save_number or record.save_number):
                    record = None
                resumed = self._restore(values, header)
        except MismatchedStateError as error:
            unfit = error
            inherit_safeguards(resumed.pipeline, values or {})
        except UnfitStateError as error:
            unfit, record = error, self._record.newest
        supervisor = resumed.pipeline.supervisor
        is_doubtful = self._record.is_incomplete
        if record:
            try:
                (supervisor.inherit if unfit else supervisor.restore)(record.supervisor)
            except ValueError:
                is_doubtful = True
        if is_doubtful:
            log.warning("%s is damaged, or has missed a write", self._record.path)
        if is_doubtful or (unfit and not isinstance(unfit, MismatchedStateError)):
            supervisor.distrust_history()
        return resumed, unfit

    def _read_header(self, values: dict[str, Any]) -> _Header:
        try:
            header = _Header.model_validate(values)
        except ValidationError:
            raise UnfitStateError("the time of its last sample is wrong") from None
        self._save_number = max(self._save_number, header.save_number or 0)
        return header

    def _restore(self, values: dict[str, Any], timing: Timing) -> Resumed:
        pipeline = self._config.new_pipeline()
        whole = restore_pipeline(pipeline, values)
        log.info("resumed from %s%s", self.path, "" if whole else "; the new filter keeps the SOC")
        self._has_state_file = True
        return Resumed(pipeline, timing)


def _cause(error: OSError) -> str:
    return error.strerror or str(error)

"""The file that carries estimates, latched faults and counters across a restart."""

import contextlib
import fcntl
import itertools
import json
import logging
import os
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, ValidationError

from bmsd.daemon.clock import Moment
from bmsd.daemon.config import Config
from bmsd.errors import UserError
from bmsd.files import replacing
from bmsd.pipeline.saved_state import (
    MismatchedStateError,
    UnfitStateError,
    inherit_safeguards,
    restore_pipeline,
    save_pipeline,
)
from bmsd.pipeline.step import Pipeline

log = logging.getLogger(__name__)

_MAX_BYTES = 64_000_000


class _Timing(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    last_sample: Moment | None


class Resumed(NamedTuple):
    pipeline: Pipeline
    last_sample: Moment | None


class StateFile:
    def __init__(self, config: Config) -> None:
        self._config = config
        # A trial on a log or the simulator must not overwrite what a real battery taught.
        trial = "" if config.source.live else f".{config.source_name}"
        self.path = config.state_dir / f"{config.name}{trial}.json"
        self._lock: int | None = None
        self._may_write = True

    def lock(self) -> None:
        """Refuse to run beside another daemon of this name. The lock ends with the process."""
        folder = self._config.state_dir
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Read-only, so that the lock still works on a disk that has become so.
            flags = os.O_RDONLY | os.O_CREAT
            self._lock = os.open(folder / f"{self._config.name}.lock", flags, 0o644)
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.unlock()
            raise UserError(
                f"{self.path}: another bmsd is already running on this state;"
                " stop it, or give this one another name"
            ) from None
        except OSError as error:
            log.warning("cannot use the state folder %s: %s", folder, error.strerror)

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def resume(self) -> Resumed:
        """A pipeline that carries on from the file, or a fresh one where it cannot."""
        config = self._config
        # A trial with a first guess is meant to run the same way every time.
        if config.source.live or config.estimation.soc0 is None:
            try:
                return self._restore()
            except (FileNotFoundError, NotADirectoryError):
                pass
            except OSError as error:
                return self._start_without_damaged(UnfitStateError(error.strerror))
            except UnfitStateError as error:
                return self._start_without_damaged(error)
        return Resumed(config.new_pipeline(), None)

    def contents(self, pipeline: Pipeline, last_sample: Moment | None) -> dict[str, Any]:
        timing = {"last_sample": last_sample._asdict() if last_sample else None}
        return save_pipeline(pipeline) | timing

    def write(self, contents: dict[str, Any]) -> int:
        """Blocks on the disk, and returns the size in bytes. Raises OSError."""
        if not self._may_write:
            raise OSError("the file that is there could not be set aside")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as file:
            return file.write(json.dumps(contents).encode())

    def _restore(self) -> Resumed:
        if self.path.stat().st_size > _MAX_BYTES:
            raise UnfitStateError("it is too large")
        try:
            values = json.loads(self.path.read_bytes())
        except (ValueError, RecursionError) as error:
            raise UnfitStateError(f"not valid JSON: {error}") from None
        pipeline = self._config.new_pipeline()
        try:
            whole = restore_pipeline(pipeline, values)
        except MismatchedStateError as error:
            inherit_safeguards(pipeline, values)
            return self._start_anew(pipeline, error)
        try:
            last_sample = _Timing.model_validate(values).last_sample
        except ValidationError:
            raise UnfitStateError("the time of its last sample is wrong") from None
        log.info("resumed from %s%s", self.path, "" if whole else "; the new filter keeps the SOC")
        return Resumed(pipeline, last_sample)

    def _start_without_damaged(self, cause: UnfitStateError) -> Resumed:
        """Whatever is wrong with the file, the battery still has to be watched."""
        pipeline = self._config.new_pipeline()
        pipeline.supervisor.distrust_history()
        return self._start_anew(pipeline, cause)

    def _start_anew(self, pipeline: Pipeline, cause: UnfitStateError) -> Resumed:
        self._set_aside(cause.verdict, cause)
        # Now, or a kill before the first save would lift what holds the charger back.
        # The saver reports a disk that fails.
        with contextlib.suppress(OSError):
            self.write(self.contents(pipeline, None))
        return Resumed(pipeline, None)

    def _set_aside(self, verdict: str, cause: Exception) -> None:
        names = (f"{self.path.name}.{verdict}-{number}" for number in itertools.count(1))
        try:
            aside = next(p for p in map(self.path.with_name, names) if not p.exists())
            self.path.rename(aside)
            outcome = f"it is kept as {aside.name}"
        except OSError as failure:
            self._may_write = False
            outcome = f"it cannot be moved ({failure.strerror}), so nothing will be saved"
        log.warning("%s is %s (%s); starting without it; %s", self.path, verdict, cause, outcome)

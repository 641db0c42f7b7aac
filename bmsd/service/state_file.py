"""The file that carries estimates, latched faults and counters across a restart."""

import fcntl
import itertools
import json
import logging
import os
from typing import Any, NamedTuple

from pydantic import BaseModel, ConfigDict, ValidationError

from bmsd.errors import UserError
from bmsd.files import replacing
from bmsd.service.clock import Moment
from bmsd.service.config import Config
from bmsd.service.pipeline import Pipeline

log = logging.getLogger(__name__)

VERSION = 1
_MAX_BYTES = 64_000_000


class _Contents(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)

    version: int
    battery: dict[str, str | int | float]
    last_sample: Moment | None
    pipeline: dict[str, Any]


class _OtherBatteryError(ValueError):
    """The file is sound, but not ours."""


class Resumed(NamedTuple):
    pipeline: Pipeline
    last_sample: Moment | None


class StateFile:
    def __init__(self, config: Config) -> None:
        self._config = config
        # A trial on a log or the simulator must not overwrite what a real battery taught.
        trial = "" if config.source.live else f".{config.source_name}"
        self.path = config.state_dir / f"{config.name}{trial}.json"
        battery = config.battery
        self._battery: dict[str, str | int | float] = {
            "chemistry": battery.cell.chemistry,
            "capacity_ah": battery.cell.capacity_ah,
            "series": battery.series,
            "parallel": battery.parallel,
        }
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
            except _OtherBatteryError as error:
                self._set_aside("mismatched", error)
            # Whatever is wrong with the file, the battery still has to be watched.
            except Exception as error:
                self._set_aside("damaged", error)
                pipeline = config.new_pipeline()
                pipeline.supervisor.distrust_history()
                return Resumed(pipeline, None)
        return Resumed(config.new_pipeline(), None)

    def contents(self, pipeline: Pipeline, last_sample: Moment | None) -> dict[str, Any]:
        """Plain values that share nothing with the pipeline, so a thread may write them."""
        return {
            "version": VERSION,
            "battery": self._battery,
            "last_sample": last_sample._asdict() if last_sample else None,
            "pipeline": pipeline.save(),
        }

    def write(self, contents: dict[str, Any]) -> None:
        """Blocks on the disk; raises OSError."""
        if not self._may_write:
            raise OSError("the file that is there could not be set aside")
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as file:
            file.write(json.dumps(contents).encode())

    def _restore(self) -> Resumed:
        if self.path.stat().st_size > _MAX_BYTES:
            raise ValueError("it is too large")
        values = json.loads(self.path.read_bytes())
        if values["version"] != VERSION:
            raise ValueError(f"it has version {values['version']}, and this bmsd reads {VERSION}")
        contents = _Contents.model_validate(values)
        for key, value in self._battery.items():
            if contents.battery[key] != value:
                raise _OtherBatteryError(f"its {key} is {contents.battery[key]}, not {value}")
        pipeline = self._config.new_pipeline()
        whole = pipeline.restore(contents.pipeline)
        log.info("resumed from %s%s", self.path, "" if whole else "; the new filter keeps the SOC")
        return Resumed(pipeline, contents.last_sample)

    def _set_aside(self, verdict: str, error: Exception) -> None:
        is_terse = isinstance(error, ValidationError | LookupError | TypeError | AttributeError)
        cause = "an entry is missing or wrong" if is_terse else error
        names = (f"{self.path.name}.{verdict}-{number}" for number in itertools.count(1))
        try:
            aside = next(p for p in map(self.path.with_name, names) if not p.exists())
            self.path.rename(aside)
            outcome = f"it is kept as {aside.name}"
        except OSError as failure:
            self._may_write = False
            outcome = f"it cannot be moved ({failure.strerror}), so nothing will be saved"
        log.warning("%s is %s (%s); starting without it; %s", self.path, verdict, cause, outcome)

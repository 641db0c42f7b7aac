"""The `replay` source: logs of samples, CAN logs and raw serial captures."""

import asyncio
import itertools
import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, ClassVar, Protocol

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator

from bmsd.cell.battery import Battery
from bmsd.driver import Emit, SourceSettings, find_source
from bmsd.errors import UserError
from bmsd.logs.options import LogOptions
from bmsd.sample import Sample
from bmsd.sample_block import SampleBlock
from bmsd.settings import LocalPath, read_toml, validate
from bmsd_drivers.captures import CaptureReader, recognise
from bmsd_drivers.channels import as_list

log = logging.getLogger(__name__)

_DECODERS = ("can", "serial", "vedirect")
_SAMPLES_PER_READ = 500


class SampleReader(Protocol):
    @property
    def notes(self) -> list[str]:
        """What the user should know; complete after the last sample."""

    @property
    def progress(self) -> float:
        """From 0 to 1."""

    def blocks(self) -> Iterator[SampleBlock]: ...

    def __iter__(self) -> Iterator[Sample]: ...


class ReplaySettings(LogOptions, SourceSettings):
    live: ClassVar[bool] = False

    path: Annotated[tuple[LocalPath, ...], BeforeValidator(as_list)] = Field(min_length=1)
    """A file, or a list of files to play in order."""
    speed: float = Field(1.0, ge=0)
    """Times real time; 0 is as fast as possible."""
    decode: SourceSettings | None = None
    """For a capture: a `can`, `serial` or `vedirect` source's table, or a configuration file."""
    period_s: float | None = Field(None, ge=1e-5, le=3600)
    """For a capture with no time stamps: the time between currents."""
    stale_after_s: float = Field(3600.0, gt=0, le=3600)
    """A pause in the log is cut to half of this, so that it never looks like a silence."""

    @field_validator("decode", mode="before")
    @classmethod
    def _as_source(cls, table: Any, info: ValidationInfo) -> Any:
        if table is None or isinstance(table, SourceSettings):
            return table
        context, file = info.context or {}, None
        if isinstance(table, str | Path):
            file = context.get("folder", Path()) / Path(table).expanduser()
            table = read_toml(file, "configuration").get("source")
        keys = dict(table) if isinstance(table, dict) else {}
        if (driver := keys.pop("driver", None)) not in _DECODERS:
            place = f"{file}: [source] " if file else ""
            raise ValueError(f"{place}driver must be one of {', '.join(_DECODERS)}")
        model = find_source(driver)
        if "port" in model.model_fields:
            keys.setdefault("port", "")
        if file:
            return validate(model, keys, file=file, section="source")
        return model.model_validate(keys, context=context)

    def create(self, battery: Battery) -> "Replay":
        for path in self.path:
            if not path.exists():
                raise UserError(f"{path}: no such file; check the path")
        if self.decode:
            self.decode.create(battery)
        return Replay(lambda: self.samples(battery), self.speed, self.stale_after_s / 2)

    def samples(self, battery: Battery) -> SampleReader:
        """Every file's samples as one stream, with no waiting. Raises UserError, also later."""
        if decode := self.decode or recognise(self.path[0]):
            # Building the live source checks the mapping against the DBC file and the pack.
            decode.create(battery)
            return CaptureReader(self.path, decode, self.period_s)
        from bmsd.logs.reader import open_logs

        return open_logs(self.path, self, battery)


class Replay:
    def __init__(
        self, open_reader: Callable[[], SampleReader], speed: float, longest_pause_s: float
    ) -> None:
        self.counters: Counter[str] = Counter()
        self._open_reader = open_reader
        self._speed = speed
        self._longest_pause_s = longest_pause_s

    async def run(self, emit: Emit) -> None:
        # Files are read off the loop, so the watchdog and the broker are served meanwhile.
        reader = await asyncio.to_thread(self._open_reader)
        samples = iter(reader)
        due_s, before_s = 0.0, None
        while batch := await asyncio.to_thread(list, itertools.islice(samples, _SAMPLES_PER_READ)):
            for sample in batch:
                if before_s is None:
                    due_s = time.monotonic()
                elif self._speed:
                    due_s += min((sample.time_s - before_s) / self._speed, self._longest_pause_s)
                before_s = sample.time_s
                await asyncio.sleep(max(due_s - time.monotonic(), 0))
                emit(sample)
        for note in reader.notes:
            log.info("%s", note)

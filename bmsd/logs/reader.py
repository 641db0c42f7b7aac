"""Open logs of current, voltage and temperature: as a stream of samples, or whole."""

import math
from collections.abc import Iterable, Iterator
from itertools import repeat
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bmsd.logs.blocks import Block, gather, size, take
from bmsd.logs.chain import Chain
from bmsd.logs.counter import net_counter_ah
from bmsd.logs.log import Log
from bmsd.logs.options import LogOptions
from bmsd.sample import Sample

__all__ = ["Log", "LogOptions", "LogReader", "open_log", "open_logs", "read_log"]

MAX_WHOLE_ROWS = 5_000_000
_SAMPLES_AT_ONCE = 2048
_AUTOMATIC = LogOptions()


class LogReader:
    """Samples in constant memory, to be read once. Reading may still raise `UserError`."""

    def __init__(self, chain: Chain) -> None:
        self._chain = chain
        self.progress = 0.0
        """From 0 to 1."""

    @property
    def notes(self) -> list[str]:
        """What was assumed, repaired or skipped; complete after the last sample."""
        return self._chain.notes()

    def __iter__(self) -> Iterator[Sample]:
        for block in self._chain.blocks():
            for first in range(0, size(block), _SAMPLES_AT_ONCE):
                part = take(block, slice(first, first + _SAMPLES_AT_ONCE))
                yield from _samples(part)
                self.progress = float(part["done"][-1])
        self.progress = 1.0


def open_log(path: Path | str, options: LogOptions = _AUTOMATIC) -> LogReader:
    """Stream one log, or a recorder's folder."""
    return open_logs([path], options)


def open_logs(paths: Iterable[Path | str], options: LogOptions = _AUTOMATIC) -> LogReader:
    """Stream logs one after another, with a gap wherever one does not carry on from the last."""
    return LogReader(Chain(paths, options, whole=False))


def read_log(path: Path | str, options: LogOptions = _AUTOMATIC) -> Log:
    """Read one log, or a recorder's folder, into memory."""
    chain = Chain([path], options, whole=True)
    first = chain.first
    kept = map(_for_whole_log, chain.blocks())
    block = gather(kept, MAX_WHOLE_ROWS, first.notes, "a log in memory", "split the file")
    notes = chain.notes()
    known = np.isfinite(block["temperature"])
    temperature_c = block["temperature"] if known.any() else None
    if known.any() and not known.all():
        temperature_c = np.interp(block["time"], block["time"][known], block["temperature"][known])
        notes.append("the temperature is interpolated across the files that have none")
    return Log(
        name=Path(path).name,
        time_s=block["time"],
        current_a=block["current"],
        voltage_v=block["voltage"],
        temperature_c=temperature_c,
        after_gap=block["gap"],
        counter_ah=net_counter_ah(block),
        notes=notes,
        temperature_kind=(first.layout.temperature_kind or "cell") if known.any() else None,
        cycle=_cycles(block),
        start=first.date_at(0.0),
    )


def _for_whole_log(block: Block) -> Block:
    """The same roles in every block: a recorder's files may differ in their optional columns."""
    kept = {role: block[role] for role in block.keys() - {"cell", "sensor", "supply", "done"}}
    return {"temperature": np.full(size(block), np.nan)} | kept


def _cycles(block: Block) -> NDArray[np.int64] | None:
    if "cycle" in block and np.all(np.abs(block["cycle"]) < 2**53):
        return block["cycle"].astype(np.int64)
    return None


def _samples(block: Block) -> Iterator[Sample]:
    columns = zip(
        block["time"].tolist(),
        block["current"].tolist(),
        block["voltage"].tolist(),
        _optional(block, "temperature"),
        _several(block, "cell"),
        _several(block, "sensor"),
        _optional(block, "supply"),
        block["gap"].tolist(),
        strict=False,
    )
    return (Sample(*fields) for fields in columns)


def _optional(block: Block, role: str) -> Iterable[float | None]:
    if role not in block:
        return repeat(None)
    return [None if math.isnan(value) else value for value in block[role].tolist()]


def _several(block: Block, role: str) -> Iterable[tuple[float, ...]]:
    if role not in block:
        return repeat(())
    rows = block[role].tolist()
    if np.isnan(block[role]).any():
        return [tuple(value for value in row if not math.isnan(value)) for row in rows]
    return map(tuple, rows)

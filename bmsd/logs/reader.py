"""Open logs of current, voltage and temperature: as a stream of samples, or whole."""

from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from bmsd.cell.battery import Battery
from bmsd.logs.blocks import Block, gather, size, take
from bmsd.logs.chain import Chain
from bmsd.logs.counter import net_counter_ah
from bmsd.logs.log import Log
from bmsd.logs.options import LogOptions
from bmsd.sample import Sample
from bmsd.sample_block import BLOCK_SAMPLES, SampleBlock

__all__ = ["Log", "LogOptions", "LogReader", "open_log", "open_logs", "read_log"]

MAX_WHOLE_ROWS = 5_000_000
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

    @property
    def start(self) -> datetime | None:
        """The date of the first sample, where the log has one; see `Log.start`."""
        return self._chain.first.date_at(0.0)

    def blocks(self) -> Iterator[SampleBlock]:
        for block in self._chain.blocks():
            for first in range(0, size(block), BLOCK_SAMPLES):
                part = take(block, slice(first, first + BLOCK_SAMPLES))
                yield _sample_block(part)
                self.progress = float(part["done"][-1])
        self.progress = 1.0

    def __iter__(self) -> Iterator[Sample]:
        for block in self.blocks():
            yield from block.samples()


def open_log(path: Path | str, options: LogOptions = _AUTOMATIC) -> LogReader:
    """Stream one log, or a recorder's folder."""
    return open_logs([path], options)


def open_logs(
    paths: Iterable[Path | str], options: LogOptions = _AUTOMATIC, battery: Battery | None = None
) -> LogReader:
    """Stream logs one after another, with a gap wherever one does not carry on from the last.

    An assumed unit that the `battery` contradicts is an error.
    """
    return LogReader(Chain(paths, options, battery, whole=False))


def read_log(
    path: Path | str, options: LogOptions = _AUTOMATIC, battery: Battery | None = None
) -> Log:
    """Read one log, or a recorder's folder, into memory."""
    chain = Chain([path], options, battery, whole=True)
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
        bms_soc=block["bms_soc"] if np.isfinite(block["bms_soc"]).any() else None,
    )


def _for_whole_log(block: Block) -> Block:
    """The same roles in every block: a recorder's files may differ in their optional columns."""
    dropped = {"cell", "sensor", "supply", "done", "bms_state", "bms_alarms", "step_time"}
    kept = {role: block[role] for role in block.keys() - dropped}
    return dict.fromkeys(("temperature", "bms_soc"), np.full(size(block), np.nan)) | kept


def _cycles(block: Block) -> NDArray[np.int64] | None:
    if "cycle" in block and np.all(np.abs(block["cycle"]) < 2**53):
        return block["cycle"].astype(np.int64)
    return None


def _sample_block(block: Block) -> SampleBlock:
    return SampleBlock.of_arrays(
        block["time"],
        block["current"],
        block["voltage"],
        temperature_c=block.get("temperature"),
        cell_voltages_v=block.get("cell"),
        temperatures_c=block.get("sensor"),
        supply_v=block.get("supply"),
        after_gap=block["gap"],
        bms_soc=block.get("bms_soc"),
        bms_views=block.get("bms_view"),
    )

"""Plays a log through the pipeline into a CSV file, a plot and a broker."""

import asyncio
import sys
import time
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO, Protocol

from pydantic import Field, field_validator

from bmsd.base.files import cannot_write, replacing
from bmsd.broker import BrokerSettings, split_address
from bmsd.errors import UserError
from bmsd.pipeline.step import Pipeline
from bmsd.publish.settings import NAME_PATTERN
from bmsd.replay.csv_text import csv_header, csv_lines
from bmsd.replay.plot import ReplayPlot
from bmsd.replay.progress import showing_progress
from bmsd.replay.rows import RowMaker, Rows, Totals
from bmsd.sample_block import SampleBlock
from bmsd.settings import Fraction, Settings
from bmsd.snapshot import Snapshot

if TYPE_CHECKING:
    from bmsd.replay.inverter import InverterReplay

STANDARD_OUTPUT = Path("-")


class Recording(Protocol):
    @property
    def progress(self) -> float: ...

    def blocks(self) -> Iterator[SampleBlock]: ...


class Playback(Settings):
    out: Path | None
    plot: Path | None
    mqtt: BrokerSettings | None
    name: str = Field(pattern=NAME_PATTERN)
    speed: float | None = Field(ge=0)
    reference_soc0: Fraction | None
    smooth: bool = False

    @field_validator("mqtt", mode="before")
    @classmethod
    def _split_address(cls, address: str | None) -> dict[str, object] | None:
        return None if address is None else split_address(address)


async def play(
    pipeline: Pipeline,
    recording: Recording,
    playback: Playback,
    name: str,
    inverter: "InverterReplay | None" = None,
) -> Totals:
    title = f"{name}: {pipeline.estimation.filter}"
    plot = ReplayPlot(playback.plot, title) if playback.plot else None
    maker = RowMaker(pipeline, playback.reference_soc0)
    totals = maker.totals
    with_reference = playback.reference_soc0 is not None
    # A bar would garble CSV that goes to the same terminal.
    as_bar = sys.stderr.isatty() and not (playback.out == STANDARD_OUTPUT and sys.stdout.isatty())
    async with AsyncExitStack() as stack:
        publish = None
        if playback.mqtt:
            from bmsd.replay.publishing import publishing

            publisher = publishing(playback.mqtt, playback.name, pipeline)
            publish = await stack.enter_async_context(publisher)
        out = stack.enter_context(_opened(playback.out)) if playback.out else None
        show_progress = stack.enter_context(showing_progress("Replaying", as_bar=as_bar))

        batches = (
            _one_by_one(maker, pipeline, recording, playback.speed, publish, inverter)
            if playback.speed or publish or inverter
            else _flat_out(maker, pipeline, recording, playback)
        )
        async for rows in batches:
            limits = inverter.take_cells() if inverter else None
            if out and len(rows.time_s):
                if totals.rows == len(rows.time_s):
                    header = csv_header(with_reference)
                    out.write(inverter.widen_header(header) if inverter else header)
                text = csv_lines(rows, with_reference)
                if limits:
                    text = b"".join(
                        b"%b%b\n" % row for row in zip(text.split(), limits, strict=True)
                    )
                out.write(text)
                if playback.speed:
                    out.flush()
            if plot:
                plot.add(rows)
            show_progress(recording.progress)
            # Ctrl-C takes effect only at an await.
            await asyncio.sleep(0)
        require_samples(pipeline, totals, name)
    if plot:
        plot.save()
    return totals


async def _flat_out(
    maker: RowMaker, pipeline: Pipeline, recording: Recording, playback: Playback
) -> AsyncIterator[Rows]:
    batches: Iterator[Rows] = map(maker.run, recording.blocks())
    if playback.smooth:
        from bmsd.replay.hindsight.rows import smoothed_rows

        # Beside the output, because /tmp may be in memory.
        out = playback.out
        is_file = out and out != STANDARD_OUTPUT and (out.is_file() or not out.exists())
        folder = out.resolve().parent if out and is_file else None
        batches = smoothed_rows(maker, pipeline, recording.blocks(), folder)
    for rows in batches:
        yield rows


async def _one_by_one(
    maker: RowMaker,
    pipeline: Pipeline,
    recording: Recording,
    speed: float | None,
    publish: Callable[[Snapshot], Awaitable[None]] | None,
    inverter: "InverterReplay | None",
) -> AsyncIterator[Rows]:
    """Each row is handed on when it is due, or with the next ones if those are due already."""
    due_s = time.monotonic()
    for block in recording.blocks():
        for sample in block.samples():
            snapshot = maker.step(sample)
            if snapshot.belief is None:
                continue
            if inverter:
                inverter.take(snapshot)
            is_early = False
            if speed:
                due_s += pipeline.watched_s / speed
                is_early = due_s > time.monotonic()
                await asyncio.sleep(due_s - time.monotonic())
            if publish:
                await publish(snapshot)
            if is_early or (speed and not pipeline.watched_s):
                yield maker.take()
        yield maker.take()


def require_samples(pipeline: Pipeline, totals: Totals, name: str) -> None:
    if totals.rows == 0:
        cause = pipeline.screen.last_rejection or "the log holds none"
        raise UserError(f"{name}: no usable sample: {cause}")


@contextmanager
def _opened(path: Path) -> Iterator[BinaryIO]:
    try:
        if path == STANDARD_OUTPUT:
            yield sys.stdout.buffer
            sys.stdout.buffer.flush()
        else:
            with replacing(path) as file:
                yield file
    except BrokenPipeError:
        raise
    except OSError as error:
        raise cannot_write(path, error) from None

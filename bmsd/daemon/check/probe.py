"""Listens to a source for a while, with no estimator and no charger behind it."""

import asyncio
import math
import signal
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

from bmsd.driver import Source
from bmsd.sample import Sample

_MOST_SAMPLES = 100_000
_LINE_SPACING_S = 0.5


class Heard(NamedTuple):
    samples: Sequence[Sample]
    arrivals_s: Sequence[float]
    """When each sample came, by this computer's clock."""


async def listen(source: Source, duration_s: float, show: Callable[[str], None]) -> Heard:
    """Until the time is up, Ctrl-C, or the end of a finite source."""
    samples: deque[Sample] = deque(maxlen=_MOST_SAMPLES)
    arrivals_s: deque[float] = deque(maxlen=_MOST_SAMPLES)
    began_s, shown_s = time.monotonic(), -math.inf

    def take(sample: Sample) -> None:
        nonlocal shown_s
        now_s = time.monotonic()
        samples.append(sample)
        arrivals_s.append(now_s)
        if now_s - shown_s >= _LINE_SPACING_S:
            shown_s = now_s
            show(f"{now_s - began_s:5.1f} s {_in_words(sample)}")

    running = asyncio.create_task(source.run(take))
    asyncio.get_running_loop().add_signal_handler(signal.SIGINT, running.cancel)
    await asyncio.wait([running], timeout=duration_s)
    if running.cancel():
        await asyncio.wait([running], timeout=2)
    elif not running.cancelled():
        running.result()
    return Heard(list(samples), list(arrivals_s))


def _in_words(sample: Sample) -> str:
    parts = [f"{sample.current_a:+9.3f} A", f"{sample.voltage_v:8.3f} V"]
    if sample.temperature_c is not None:
        readings_c = sample.temperatures_c or (sample.temperature_c,)
        parts.append(" ".join(f"{reading_c:5.1f}" for reading_c in readings_c) + " °C")
    if cells_v := sample.cell_voltages_v:
        parts.append(f"cells {min(cells_v):.3f} to {max(cells_v):.3f} V")
    if sample.supply_v is not None:
        parts.append(f"supply {sample.supply_v:.2f} V")
    if sample.bms and sample.bms.soc is not None:
        parts.append(f"its own SOC {sample.bms.soc:.0%}")
    return "  ".join(parts)

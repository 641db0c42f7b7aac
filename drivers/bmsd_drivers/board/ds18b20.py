"""DS18B20 probes, through the kernel's 1-Wire driver."""

import asyncio
import logging
import math
import re
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

log = logging.getLogger(__name__)

DEVICES = Path("/sys/bus/w1/devices")
_PAUSE_S = 1.0
_CONVERSION_S = 0.75
# A long cable loses a reading now and then.
_ROUNDS_THAT_A_READING_HOLDS = 4
_FIRST_LINE = re.compile(r"((?:[0-9a-f]{2} ){9}): crc=[0-9a-f]{2} (YES|NO)")
_POWER_ON_C, _POWER_ON_MARK = 85.0, 0x0C
_RANGE_C = (-55.0, 125.0)


def decode(text: str) -> float:
    """°C from the file `w1_slave`. Raises ValueError with the cause."""
    found = _FIRST_LINE.match(text)
    if not found or found[2] != "YES":
        raise ValueError("no reply with a right checksum; check the cable and the 4.7 kΩ pull-up")
    scratchpad = bytes.fromhex(found[1])
    if not any(scratchpad):
        raise ValueError("only zeros, so the data line is held low; check the pull-up")
    temperature_c = int.from_bytes(scratchpad[:2], "little", signed=True) / 16
    has_restarted = temperature_c == _POWER_ON_C and scratchpad[6] == _POWER_ON_MARK
    if has_restarted or not _RANGE_C[0] <= temperature_c <= _RANGE_C[1]:
        raise ValueError("it lost power while it measured; check its supply")
    return temperature_c


class Probes:
    """`names` are ids under `DEVICES` or whole paths; the last part may be a pattern."""

    def __init__(self, names: Sequence[str]) -> None:
        self.counters: Counter[str] = Counter()
        self._patterns = [DEVICES / name for name in names]
        self._readings: dict[Path, tuple[float, float]] = {}
        self._causes: dict[Path, str] = {}

    def temperatures_c(self, now_s: float) -> tuple[float, ...]:
        """Empty unless all answer: the one that is lost may be on the coldest cell."""
        readings = self._readings.values()
        is_fresh = all(now_s - read_s <= self._max_age_s for _, read_s in readings)
        return tuple(value_c for value_c, _ in readings) if is_fresh else ()

    async def run(self) -> NoReturn:
        while True:
            # A probe that has once been seen stays expected, though the kernel drops its folder.
            for folder in await asyncio.to_thread(self._find):
                self._readings.setdefault(folder, (math.nan, -math.inf))
            for pattern in self._patterns:
                if any(
                    folder != pattern and folder.match(str(pattern)) for folder in self._readings
                ):
                    self._readings.pop(pattern, None)
            for folder in list(self._readings):
                await self._read(folder)
            await asyncio.sleep(_PAUSE_S)

    @property
    def _max_age_s(self) -> float:
        return _ROUNDS_THAT_A_READING_HOLDS * (_PAUSE_S + _CONVERSION_S * len(self._readings))

    def _find(self) -> list[Path]:
        """A name that matches nothing stands for itself, as a probe that does not answer."""
        return [
            folder
            for pattern in self._patterns
            for folder in sorted(pattern.parent.glob(pattern.name)) or [pattern]
        ]

    async def _read(self, folder: Path) -> None:
        try:
            text = await asyncio.to_thread((folder / "w1_slave").read_text, "latin-1")
            self._readings[folder] = decode(text), time.monotonic()
        except FileNotFoundError:
            self._failed(folder, "not found; check its id, its cable, and dtoverlay=w1-gpio")
        except (OSError, ValueError) as error:
            self._failed(folder, str(error))
        else:
            if self._causes.pop(folder, None):
                log.info("DS18B20 %s works again", folder.name)

    def _failed(self, folder: Path, cause: str) -> None:
        self.counters["probe_errors"] += 1
        is_lost = time.monotonic() - self._readings[folder][1] > self._max_age_s
        if is_lost and folder not in self._causes:
            self._causes[folder] = cause
            log.warning("DS18B20 %s: %s; there is no temperature meanwhile", folder.name, cause)

"""The `ina226` and `ina228` sources: a shunt monitor on the computer's own I2C bus."""

import asyncio
import errno
import logging
import time
from collections import Counter
from pathlib import Path
from statistics import fmean
from typing import ClassVar, NoReturn

from pydantic import Field
from smbus2 import SMBus

from bmsd.cell.battery import Battery
from bmsd.driver import SourceSettings
from bmsd.errors import UserError
from bmsd.sample import Sample
from bmsd.settings import LocalPath
from bmsd_drivers.board.ina_chips import Chip, Conversion, Ina226, Ina228
from bmsd_drivers.channels import Calibration
from bmsd_drivers.link import Link, LinkLost

log = logging.getLogger(__name__)

_CLIPPED_SHARE = 0.999
_NO_ANSWER = "nothing answers; check the wiring and address (i2cdetect -y 1)"
_REMEDIES = {
    errno.ENOENT: "no such bus; switch I2C on (dtparam=i2c_arm=on)",
    errno.EACCES: "permission denied; add the user to the group i2c",
    errno.EBUSY: "a kernel driver holds this address; remove its overlay",
    errno.ENXIO: _NO_ANSWER,
    errno.EREMOTEIO: _NO_ANSWER,
}


class InaSettings(SourceSettings):
    chip: ClassVar[type[Chip]]

    shunt_ohm: float = Field(gt=0, le=10)
    """The shunt's resistance: 0.0001 for 50 mV at 500 A."""
    bus: LocalPath = Path("/dev/i2c-1")
    """The I2C device."""
    address: int = Field(0x40, ge=0x40, le=0x4F)
    """0x40 to 0x4F, as its pins A0 and A1 are tied."""
    interval_s: float = Field(0.5, ge=0.2, le=60)
    """Each sample is the mean over this time."""
    current_a: Calibration = Field(default_factory=lambda: Calibration.model_validate({}))
    """Corrects the current; `sign = -1` turns it round."""
    voltage_v: Calibration = Field(default_factory=lambda: Calibration.model_validate({}))
    """Corrects the voltage; `gain` allows for a divider."""

    def create(self, battery: Battery) -> "InaLink":
        most_v = self.chip.MOST_BUS_V * self.voltage_v.gain
        if battery.max_v > most_v:
            raise UserError(
                f"[source] the {self.chip.NAME} stands at most {most_v:g} V, but this battery"
                f" reaches {battery.max_v:.4g} V; do not connect it"
                + (", and use an INA228" if battery.max_v <= Ina228.MOST_BUS_V else "")
            )
        if self.stale_after_s < 2 * self.interval_s:
            raise UserError("[source] stale_after_s should be at least twice interval_s; raise it")
        return InaLink(self)


class Ina226Settings(InaSettings):
    chip: ClassVar[type[Chip]] = Ina226


class Ina228Settings(InaSettings):
    chip: ClassVar[type[Chip]] = Ina228


class InaLink(Link):
    def __init__(self, settings: InaSettings) -> None:
        self._name = f"{settings.chip.NAME} at {settings.address:#x} on {settings.bus}"
        super().__init__(self._name, Counter())
        self._settings = settings

    async def _serve(self) -> None:
        settings, bus = self._settings, SMBus()
        try:
            await asyncio.to_thread(bus.open, str(settings.bus))
            chip = settings.chip(bus, settings.address)
            await asyncio.to_thread(chip.start)
            await self._measure(chip)
        except OSError as error:
            raise LinkLost(_REMEDIES.get(error.errno or 0, error.strerror or error)) from None
        finally:
            self.connected = False
            bus.close()

    async def _measure(self, chip: Chip) -> NoReturn:
        # Until the first mean is whole, the registers hold zeros or an older setup's results.
        await asyncio.sleep(1.5 * chip.AVERAGING_S)
        await asyncio.to_thread(chip.counted_shunt_v)
        self.connected = True
        # Twice for each of the chip's own means, so that none is missed and ripple cannot alias.
        count = round(self._settings.interval_s / (chip.AVERAGING_S / 2) + 0.5)
        while True:
            conversions = []
            for _ in range(count):
                await asyncio.sleep(self._settings.interval_s / count)
                conversions.append(await asyncio.to_thread(chip.convert))
            self._deliver([await asyncio.to_thread(self._sample, chip, conversions)])
            self._warn_of_clipping(chip, conversions)

    def _sample(self, chip: Chip, conversions: list[Conversion]) -> Sample:
        settings = self._settings
        shunt_v, now_s = chip.counted_shunt_v(), time.monotonic()
        chip.check_setup()
        if shunt_v is None:
            shunt_v = fmean(one.shunt_v for one in conversions)
        return Sample(
            now_s,
            settings.current_a.apply(shunt_v / settings.shunt_ohm),
            settings.voltage_v.apply(fmean(one.bus_v for one in conversions)),
        )

    def _warn_of_clipping(self, chip: Chip, conversions: list[Conversion]) -> None:
        if any(abs(one.shunt_v) > _CLIPPED_SHARE * chip.FULL_SCALE_V for one in conversions):
            self.counters["clipped"] += 1
            if self.counters["clipped"] == 1:
                log.warning(
                    "%s: the current is beyond %.4g A, the most that it can read, so too little is"
                    " counted; fit a smaller shunt, or check for a loose sense wire",
                    self._name,
                    chip.FULL_SCALE_V / self._settings.shunt_ohm,
                )

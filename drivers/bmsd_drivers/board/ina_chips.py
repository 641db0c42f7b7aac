"""The registers of TI's INA226 and INA228. Every call blocks, and raises OSError."""

import time
from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

from smbus2 import SMBus

_TEXAS_INSTRUMENTS = 0x5449


class Conversion(NamedTuple):
    """The chip's mean over its last `AVERAGING_S`."""

    shunt_v: float
    bus_v: float


class Chip(ABC):
    NAME: ClassVar[str]
    MOST_BUS_V: ClassVar[float]
    FULL_SCALE_V: ClassVar[float]
    AVERAGING_S: ClassVar[float]
    _MANUFACTURER_ID: ClassVar[int]
    """The register; the device's id is in the next."""
    _DEVICE: ClassVar[int]
    """Without the last four bits, which are the revision."""
    _SETUP: ClassVar[dict[int, int]]

    def __init__(self, bus: SMBus, address: int) -> None:
        self._bus = bus
        self._address = address

    def start(self) -> None:
        """Nothing is written to a chip of another kind."""
        maker, device = (self._read(self._MANUFACTURER_ID + n, 2) for n in (0, 1))
        if (maker, device >> 4) != (_TEXAS_INSTRUMENTS, self._DEVICE):
            raise OSError(
                f"this is no {self.NAME}: its ids are {maker:04X} {device:04X};"
                " check driver and address"
            )
        for register, value in self._SETUP.items():
            self._write(register, value)

    def check_setup(self) -> None:
        if any(self._read(register, 2) != value for register, value in self._SETUP.items()):
            raise OSError("the chip has restarted; check its supply")

    @abstractmethod
    def convert(self) -> Conversion: ...

    def counted_shunt_v(self) -> float | None:
        """The mean since the last call, where the chip counts charge itself."""
        return None

    def _read(self, register: int, size: int, signed: bool = False) -> int:
        # SMBus's word reads would swap the bytes.
        data = self._bus.read_i2c_block_data(self._address, register, size)
        return int.from_bytes(data, "big", signed=signed)

    def _write(self, register: int, value: int) -> None:
        self._bus.write_i2c_block_data(self._address, register, list(value.to_bytes(2, "big")))


class Ina226(Chip):
    NAME = "INA226"
    MOST_BUS_V = 36.0
    FULL_SCALE_V = 0.08192
    AVERAGING_S = 128 * (1100e-6 + 140e-6)
    _MANUFACTURER_ID = 0xFE
    _DEVICE = 0x226
    _CONFIG, _SHUNT, _BUS = 0x00, 0x01, 0x02
    # Bit 14 always reads 1; 128 averages; 140 µs for the bus, 1.1 ms for the shunt; continuous.
    _SETUP: ClassVar = {_CONFIG: 1 << 14 | 4 << 9 | 0 << 6 | 4 << 3 | 7}

    def convert(self) -> Conversion:
        shunt_v = self._read(self._SHUNT, 2, signed=True) * 2.5e-6
        return Conversion(shunt_v, self._read(self._BUS, 2) * 1.25e-3)


class Ina228(Chip):
    NAME = "INA228"
    MOST_BUS_V = 85.0
    FULL_SCALE_V = 0.16384
    AVERAGING_S = 128 * (1052e-6 + 150e-6)
    _MANUFACTURER_ID = 0x3E
    _DEVICE = 0x228
    _CONFIG, _ADC_CONFIG, _SHUNT_CAL, _SHUNT, _BUS, _CHARGE = 0x00, 0x01, 0x02, 0x04, 0x05, 0x0A
    _CLEAR_CHARGE = 1 << 14
    _SHUNT_STEP_V = 312.5e-9
    _SETUP: ClassVar = {
        # The wide range: the narrow one ends at 41 mV, below the usual shunt's 50 or 75.
        _CONFIG: 0,
        # Continuous bus and shunt; 150 µs for the bus, 1.052 ms for the shunt; 128 averages.
        _ADC_CONFIG: 0xB << 12 | 2 << 9 | 5 << 6 | 4,
        # 13107.2e6 × 312.5 nV: a step of charge is then a step of shunt voltage for a second.
        _SHUNT_CAL: 4096,
    }
    # Half way to where the 40-bit counter would overflow.
    _FULLEST_COUNT = 2**38

    def __init__(self, bus: SMBus, address: int) -> None:
        super().__init__(bus, address)
        self._count = 0
        self._counted_s: float | None = None

    def convert(self) -> Conversion:
        shunt_v = (self._read(self._SHUNT, 3, signed=True) >> 4) * self._SHUNT_STEP_V
        return Conversion(shunt_v, (self._read(self._BUS, 3) >> 4) * 195.3125e-6)

    def counted_shunt_v(self) -> float | None:
        count, now_s = self._read(self._CHARGE, 5, signed=True), time.monotonic()
        mean_v = None
        if self._counted_s is not None:
            mean_v = (count - self._count) * self._SHUNT_STEP_V / (now_s - self._counted_s)
        if abs(count) > self._FULLEST_COUNT:
            self._write(self._CONFIG, self._CLEAR_CHARGE)
            self._write(self._CONFIG, self._SETUP[self._CONFIG])
            count = 0
        self._count, self._counted_s = count, now_s
        return mean_v

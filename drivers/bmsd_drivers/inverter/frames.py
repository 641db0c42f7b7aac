"""The frames of the Pylontech, SMA and Victron protocols: 11-bit ids, little-endian."""

import struct
from collections.abc import Collection

from bmsd.charging.inverter.status import Condition, InverterStatus, Telemetry
from bmsd.version import __version__

Frames = dict[int, bytes]
LIMITS_ID = 0x351
REPLY_ID = 0x305
HIGHEST_V = 327.0
"""What the 16 bits of the voltage reading hold."""

_NAME = b"bmsd"
_ZERO_CELSIUS_K = 273.15
_PYLONTECH_BITS = {
    Condition.HIGH_VOLTAGE: 1,
    Condition.LOW_VOLTAGE: 2,
    Condition.HOT: 3,
    Condition.COLD: 4,
    Condition.DISCHARGE_OVERCURRENT: 7,
    Condition.SHORT_CIRCUIT: 7,
    Condition.CHARGE_OVERCURRENT: 8,
    Condition.INTERNAL: 11,
}
_PAIRS = {
    Condition.HIGH_VOLTAGE: 1,
    Condition.LOW_VOLTAGE: 2,
    Condition.HOT: 3,
    Condition.COLD: 4,
    Condition.DISCHARGE_OVERCURRENT: 7,
    Condition.CHARGE_OVERCURRENT: 8,
    Condition.SHORT_CIRCUIT: 10,
    Condition.INTERNAL: 11,
    Condition.IMBALANCE: 12,
}
_PAIR_COUNT = 13
_RAISED, _CLEAR = 0b01, 0b10
_ALLOWS_CHARGE, _ALLOWS_DISCHARGE, _FORCES_CHARGE, _WANTS_FULL = 0x80, 0x40, 0x20, 0x08


def pylontech(status: InverterStatus, readings: Telemetry) -> Frames:
    # Pylontech's request for a full charge invites the grid too, so it goes only with the other.
    is_forced_full = status.grid_charge and status.full_charge is not None
    requests = (
        _ALLOWS_CHARGE * (status.charge_current_a > 0)
        | _ALLOWS_DISCHARGE * (status.discharge_current_a > 0)
        | _FORCES_CHARGE * status.grid_charge
        | _WANTS_FULL * is_forced_full
    )
    modules = max(readings.packs_online, 1)
    return {
        LIMITS_ID: _limits(status),
        0x355: _unsigned(100 * status.soc, 100 * readings.soh),
        0x356: _readings(readings),
        0x359: _bits(status.alarms) + _bits(status.warnings) + bytes([modules]) + b"PN",
        0x35C: bytes([requests, 0]),
        0x35E: b"PYLON   ",
    }


def sma(status: InverterStatus, readings: Telemetry) -> Frames:
    major, minor = (int(part) for part in __version__.split(".")[:2])
    return {
        LIMITS_ID: _limits(status),
        0x355: _unsigned(100 * status.soc, 100 * readings.soh, 10_000 * status.soc),
        0x356: _readings(readings),
        0x35A: _pairs(status.alarms) + _pairs(status.warnings),
        0x35E: _NAME.ljust(8, b"\0"),
        0x35F: bytes([0, 0, major, minor]) + _unsigned(readings.online_ah, 0),
    }


def victron(status: InverterStatus, readings: Telemetry) -> Frames:
    extremes = (
        readings.lowest_cell_v,
        readings.highest_cell_v,
        readings.coldest_c,
        readings.hottest_c,
    )
    energies = (readings.energy_in_wh, readings.energy_out_wh)
    return sma(status, readings) | {
        0x370: _NAME.ljust(8, b"\0"),
        0x371: bytes(8),
        0x372: _unsigned(
            readings.packs_online,
            readings.packs_blocking_charge,
            readings.packs_blocking_discharge,
            readings.packs_offline,
        ),
        0x373: _unsigned(
            *(1000 * cell.value for cell in extremes[:2]),
            *(probe.value + _ZERO_CELSIUS_K for probe in extremes[2:]),
        ),
        **{0x374 + n: item.place.encode()[:8].ljust(8, b"\0") for n, item in enumerate(extremes)},
        0x378: struct.pack("<2I", *(round(energy_wh / 10) % 2**32 for energy_wh in energies)),
        0x379: _unsigned(readings.installed_ah),
    }


def _limits(status: InverterStatus) -> bytes:
    return (
        _unsigned(10 * status.charge_voltage_v)
        + _signed(10 * status.charge_current_a, 10 * status.discharge_current_a)
        + _unsigned(10 * status.discharge_voltage_v)
    )


def _readings(readings: Telemetry) -> bytes:
    return _signed(100 * readings.voltage_v, 10 * readings.current_a, 10 * readings.temperature_c)


def _bits(raised: Collection[Condition]) -> bytes:
    bits = {bit for condition, bit in _PYLONTECH_BITS.items() if condition in raised}
    return _unsigned(sum(1 << bit for bit in bits))


def _pairs(raised: Collection[Condition]) -> bytes:
    active = {_PAIRS[condition] for condition in raised}
    pairs = (_RAISED if place in active else _CLEAR for place in range(_PAIR_COUNT))
    return struct.pack("<I", sum(pair << 2 * place for place, pair in enumerate(pairs)))


def _unsigned(*values: float) -> bytes:
    """The highest value of each type marks a field as unused."""
    return b"".join(struct.pack("<H", round(min(max(value, 0), 0xFFFE))) for value in values)


def _signed(*values: float) -> bytes:
    return b"".join(struct.pack("<h", round(min(max(value, -0x7FFF), 0x7FFE))) for value in values)

"""Sources made from a few keys, and run on an event loop of their own."""

import asyncio
import contextlib
import itertools
import threading

import can
import uvloop

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.driver import find_source
from bmsd.settings import validate

CELL = load_cell("panasonic-18650pf")


def settings(driver, **keys):
    return validate(find_source(driver), keys, section="source")


def source(driver, series=1, **keys):
    return settings(driver, **keys).create(Battery(CELL, series))


@contextlib.contextmanager
def running(source):
    """Yields the growing list of the source's samples."""
    samples, stop = [], threading.Event()

    async def run():
        task = asyncio.create_task(source.run(samples.append))
        await asyncio.to_thread(stop.wait)
        task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task

    thread = threading.Thread(target=uvloop.run, args=(run(),))
    thread.start()
    try:
        yield samples
    finally:
        stop.set()
        thread.join()


def readings(samples):
    return [(sample.current_a, sample.voltage_v, sample.temperature_c) for sample in samples]


def steps_s(samples):
    return [after.time_s - before.time_s for before, after in itertools.pairwise(samples)]


def charge_as(samples):
    pairs = zip(samples[1:], steps_s(samples), strict=True)
    return sum(sample.current_a * step_s for sample, step_s in pairs)


def buck_current_a(duties_ppm, supply_v, battery_v, ohm):
    """A converter's answer to the last duty, so that protection finds the sensor alive."""
    duty = duties_ppm[-1] / 1e6 if duties_ppm else 0.0
    return max(0.0, (duty * (supply_v + 0.4) - 0.4 - battery_v) / ohm)


def frame(can_id, data, time_s=0.0):
    return can.Message(time_s, can_id, is_extended_id=False, data=data)


def ivt_frame(channel, value, status=0, time_s=0.0, first_id=0x521):
    """Packed by hand from the data sheet's layout, not through a DBC file."""
    data = bytes([channel, status | 5]) + value.to_bytes(4, "big", signed=True)
    return frame(first_id + channel, data, time_s)


def low_voltage_frame(*values, time_s=0.0):
    """Frame 0x356: hundredths of a volt, tenths of an ampere, tenths of a degree."""
    return frame(0x356, b"".join(v.to_bytes(2, "little", signed=True) for v in values), time_s)


def vedirect_block(**fields):
    body = "".join(f"\r\n{label}\t{value}" for label, value in fields.items()) + "\r\nChecksum\t"
    return body.encode() + bytes([-sum(body.encode()) % 256])

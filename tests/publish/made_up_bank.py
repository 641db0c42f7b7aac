"""The real status server over made-up figures: a bank with a year behind it, and its packs."""

import asyncio
import math
import threading
import time
from contextlib import contextmanager, suppress

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.charging.status import Control
from bmsd.estimate import Estimate
from bmsd.health.report import Health
from bmsd.publish.board import Board
from bmsd.publish.history.file import SavedHistory
from bmsd.publish.history.logbook import Logbook
from bmsd.publish.message import InverterPart, PackPart
from bmsd.publish.settings import WebSettings
from bmsd.publish.web.server import StatusServer
from bmsd.sample import BmsView, Sample
from bmsd.snapshot import Belief
from tests.support import free_port, is_listening, wait_for

BATTERY = Battery(load_cell("lfp", 280.0), series=16)
NOW = time.mktime((2026, 6, 15, 20, 0, 0, 0, 0, -1))
MARKUP = "<img src=x onerror=alert(1)>"
LEARNED = dict.fromkeys(Health.model_fields, 0.0) | {
    "capacity_ah": 271.34,
    "capacity_sigma_ah": 3.1,
    "soh": 0.969,
    "soh_sigma": 0.011,
    "resistance_ohm": 0.005437,
    "resistance_sigma_ohm": 0.0003,
    "current_offset_a": -0.6123,
    "current_offset_sigma_a": 0.04,
    "remaining_ah": 187.3,
    "remaining_wh": 9741.0,
    "time_to_empty_s": 67_000.0,
}
UNLEARNED = LEARNED | {
    "capacity_sigma_ah": 28.0,
    "resistance_sigma_ohm": 0.004,
    "current_offset_a": -0.019,
    "current_offset_sigma_a": 4.25,
}
INVERTER = InverterPart(
    phase="bulk",
    charge_voltage_v=55.2,
    charge_voltage_cause="absorption",
    charge_current_a=42.0,
    charge_current_cause="cold",
    discharge_current_a=80.0,
    discharge_current_cause="pack_offline",
    soc=0.69,
    soc_target=0.8,
    full_charge="balance",
    grid_charge=False,
    alarms=[],
    warnings=[],
    connected=True,
    virtual=True,
)


class Figures:
    def __init__(self, values):
        self.health = lambda: Health(**values)
        self.counters = dict


def logbook(name, values, start_time):
    board = Board(name, "augmented", Figures(values), Control())
    return Logbook(board, BATTERY, SavedHistory(version=1), start_time)


def post(logbook, sample, soc, sigma, control=Control()):  # noqa: B008
    estimate = Estimate(soc, sigma, sigma <= 0.025, sample.voltage_v, soc, sigma)
    cells = np.ones(len(sample.cell_voltages_v))
    of_cells = (soc * cells, sigma * cells) if len(cells) else ()
    belief = Belief(estimate, ("soc",), np.array([soc]), np.array([[sigma**2]]), *of_cells)
    logbook.board.post(sample, belief, control)


def bank_with_a_year():
    """It takes 10 A at 52 V outside 06:00 to 18:00, and is full on summer's afternoons."""
    hours = 370 * 24
    bank = logbook("house", LEARNED, NOW - 3600 * hours)
    for hour in range(hours + 1):
        clock, summer = (hour + 20) % 24, (1 + math.cos(2 * math.pi * (hours - hour) / 8760)) / 2
        soc = 0.45 + 0.3 * summer - (0.1 + 0.15 * summer) * math.cos(math.pi * (clock - 4) / 12)
        is_day, is_full = 6 < clock <= 18, summer > 0.8 and clock in (15, 16)
        sample = Sample(
            3600.0 * hour, 6 + 8 * summer if is_day else -10, 56 if is_full else 52, 7.5
        )
        faults = ("too_hot",) if hours - hour in (30, 31) else ()
        post(bank, sample, soc, 0.011, Control(faults))
    return bank


def pack_part(name, soc, online=True, blocks_charge=False):
    return PackPart(
        name=name,
        online=online,
        soc=soc,
        soc_sigma=soc and 0.02,
        current_a=soc and -5.0,
        voltage_v=soc and 52.0,
        blocks_charge=blocks_charge,
        blocks_discharge=False,
    )


async def _until(stop, port):
    bank = bank_with_a_year()
    packs = [pack_part("left", 0.52, blocks_charge=True), pack_part("right", None, online=False)]
    bank.board.show_bank(INVERTER, packs)
    left, right = logbook("left", UNLEARNED, NOW), logbook("right", UNLEARNED, NOW)
    cells_v = (3.291, 3.274, *[3.293] * 13, 3.318)
    bms = BmsView(0.83, allows_charge=False, alarms=(MARKUP,))
    post(left, Sample(0.0, -5.0, 52.7, 7.5, cells_v, bms=bms), 0.52, 0.138)
    await asyncio.sleep(0)
    server = asyncio.create_task(StatusServer(WebSettings(port=port), bank, [left, right]).run())
    await asyncio.to_thread(stop.wait)
    server.cancel()
    with suppress(asyncio.CancelledError):
        await server


@contextmanager
def serving():
    stop, port = threading.Event(), free_port()
    thread = threading.Thread(target=asyncio.run, args=(_until(stop, port),))
    thread.start()
    try:
        wait_for(lambda: is_listening(port))
        yield f"http://127.0.0.1:{port}/"
    finally:
        stop.set()
        thread.join()

"""Pulse discharges from full, in place of those of Wadi, Abdel-Hafez and Hussein (2022).

The paper only plots its pulses, so their sizes and lengths are chosen here.
"""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from bmsd.bench.definitions import find_logs
from bmsd.bench.papers.plant import Plant
from bmsd.bench.scenarios import ROOM_TEMPERATURE_C, Recording
from bmsd.cell.parameters import Cell
from bmsd.lab.fit.tracks.track import make_track
from bmsd.logs.reader import read_log

CONSTANT, VARIABLE = (1.0,), (0.5, 1.0, 2.0, 1.5)
"""The C-rates of the pulses, in turn."""
PULSE_S, REST_S, STEP_S = 120, 300, 2.0
LOWEST_SOC = 0.15
HPPC = "panasonic-18650pf/25degC/fit/*HPPC*"


def simulated_pulses(cell: Cell, c_rates: Sequence[float]) -> Recording:
    plant, pulses = Plant(cell, 1.0, ROOM_TEMPERATURE_C, STEP_S), cycle(c_rates)
    while plant.soc > LOWEST_SOC:
        plant.hold(0.0, REST_S)
        plant.hold(-next(pulses), PULSE_S)
    return plant.recording()


def recorded_pulses(data_dir: Path, cell: Cell) -> Recording:
    """Sets of pulses from 0.5 to 6 C. Each unlogged discharge between sets is one long step."""
    track = make_track(read_log(find_logs(data_dir, [HPPC])[0]), cell.capacity_ah)
    sensed = track.current_a, track.voltage_v, track.temperature_c
    return Recording(track.name, cell.capacity_ah, track.time_s, *sensed, 1 + track.soc)

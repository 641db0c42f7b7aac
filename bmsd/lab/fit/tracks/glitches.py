"""Readings that no cell can give, such as a sensor's error code."""

from dataclasses import replace

import numpy as np

from bmsd.cell.interface import Array
from bmsd.lab.fit.tracks.track import Mask
from bmsd.logs.log import Log

POSSIBLE_C = (-50.0, 84.0)
"""Leaves out the −127 and 85 °C with which a DS18B20 reports a fault."""
POSSIBLE_SHARE_OF_USUAL_V = (0.4, 1.4)
MAX_C_RATE = 60.0
SPIKE_C_RATE, SPIKE_OVER_USUAL_PEAK = 2.0, 3.0
LEAST_ANSWER_PER_C = 0.003
"""Of the voltage: any real cell sags by more than this for each C."""
RARE = 0.02
"""More wild currents or voltages than this share point to a wrong flag, which is named later."""


def mend(log: Log, pack_ah: float) -> tuple[Log, list[str]]:
    """Replaces each impossible reading from its neighbours."""
    notes = []

    def mended(what: str, values: Array, wild: Mask, most: float) -> Array:
        if not 0 < wild.mean() < most:
            return values
        notes.append(
            f"{log.name}: impossible {what}, replaced from their neighbours: {wild.sum():,}"
        )
        return np.where(wild, np.interp(log.time_s, log.time_s[~wild], values[~wild]), values)

    low_v, high_v = np.multiply(POSSIBLE_SHARE_OF_USUAL_V, np.median(log.voltage_v))
    wild_v = (log.voltage_v < low_v) | (log.voltage_v > high_v)
    wild_a = (np.abs(log.current_a) > MAX_C_RATE * pack_ah) | _unanswered(log, pack_ah)
    log = replace(
        log,
        voltage_v=mended("voltages", log.voltage_v, wild_v, RARE),
        current_a=mended("currents", log.current_a, wild_a, RARE),
    )
    if log.temperature_c is None:
        return log, notes
    wild_c = (log.temperature_c < POSSIBLE_C[0]) | (log.temperature_c > POSSIBLE_C[1])
    if wild_c.mean() < 0.5:
        return replace(
            log, temperature_c=mended("temperatures", log.temperature_c, wild_c, 1)
        ), notes
    notes.append(f"{log.name}: most temperatures are impossible; ignored (see --temperature-unit)")
    return replace(log, temperature_c=None, temperature_kind=None), notes


def _unanswered(log: Log, pack_ah: float) -> Mask:
    """Lone readings of a great current, which the voltage did not feel."""
    c_rate = np.abs(log.current_a) / pack_ah
    around = np.maximum(np.roll(c_rate, 1), np.roll(c_rate, -1))
    least = max(SPIKE_C_RATE, SPIKE_OVER_USUAL_PEAK * float(np.quantile(c_rate, 1 - RARE)))
    around_v = (np.roll(log.voltage_v, 1) + np.roll(log.voltage_v, -1)) / 2
    moved_v = np.sign(log.current_a) * (log.voltage_v - around_v)
    expected_v = LEAST_ANSWER_PER_C * (c_rate - around) * log.voltage_v
    spikes: Mask = (c_rate - around > least) & (moved_v < expected_v)
    return spikes

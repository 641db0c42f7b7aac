"""The log that each bank's BMS would give, with the truth beside it."""

from dataclasses import dataclass

import numpy as np

from bmsd.bench.field.banks import chemistry
from bmsd.bench.field.banks.design import STEP_S, Design, Flags, Floats, Sensors
from bmsd.bench.field.banks.service import History

# The load wavers within a step, so single readings do not add up to the charge exactly.
RIPPLE = 0.08
RESISTANCE_SPREAD = 0.06
CELL_NOISE_V = 0.0005
CELL_OFFSET_SPREAD_V = 0.0015
SHORTEST_OUTAGE_S = 120.0
LONGEST_OUTAGE_S = 7200.0


@dataclass(frozen=True)
class Bank:
    """One simulated log. `full` marks the last reading of each full charge."""

    design: Design
    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    cell_voltages_v: Floats  # no columns if the BMS gives none
    true_soc: Floats
    full: Flags


def observe(design: Design, history: History) -> Bank:
    """Take single readings of a bank's history through its sensors."""
    cells, sensors = design.cells, design.sensors
    rng = design.generator("readings")
    ends_s = STEP_S * np.arange(1, len(history.soc) + 1, dtype=np.float64)
    time_s = _reading_times_s(design, ends_s, history.full)
    step = np.searchsorted(ends_s, time_s)

    def at_readings(state: Floats) -> Floats:
        return np.interp(time_s, ends_s, state)

    ripple = RIPPLE * rng.standard_normal(len(step)) * history.unregulated[step]
    current_c = history.current_c[step]
    current_c = current_c + ripple * np.minimum(abs(current_c), design.duty.daily_use / 12)
    temperature_c = at_readings(history.temperature_c)
    instant_v = chemistry.instant_v(
        current_c,
        cells.ohmic_v_per_c * chemistry.slowing(chemistry.OHMIC_ACTIVATION, temperature_c),
        cells.transfer_v_per_c * chemistry.slowing(chemistry.TRANSFER_ACTIVATION, temperature_c),
        temperature_c,
    )
    surface_soc = at_readings(history.surface_soc)
    curves = chemistry.string_rest_v(design).T
    cell_v = np.stack([np.interp(surface_soc, chemistry.SURFACE_SOC, c) for c in curves], axis=1)
    unlike = RESISTANCE_SPREAD * rng.standard_normal(cells.series)
    cell_v += instant_v[:, None] * (1 + unlike - unlike.mean())
    cell_v += at_readings(history.slow_v)[:, None] + sensors.cell_offset_v
    cell_v += CELL_NOISE_V * rng.standard_normal(cell_v.shape)
    voltage_v = _rounded(cell_v.sum(axis=1), sensors.voltage_step_v)
    cell_v += CELL_OFFSET_SPREAD_V * rng.standard_normal(cells.series)

    full = np.zeros(len(time_s), dtype=bool)
    full[np.searchsorted(time_s, ends_s[history.full], side="right") - 1] = True
    return Bank(
        design=design,
        time_s=time_s - time_s[0],
        current_a=sensed_a(current_c * cells.capacity_ah, sensors, rng),
        voltage_v=voltage_v,
        temperature_c=_rounded(temperature_c + sensors.temperature_offset_c, 0.1),
        cell_voltages_v=_rounded(cell_v[:, : cells.series * sensors.has_cell_voltages], 0.001),
        true_soc=at_readings(history.soc),
        full=full,
    )


def sensed_a(current_a: Floats, sensors: Sensors, rng: np.random.Generator) -> Floats:
    """Return what a BMS reports of `current_a`."""
    reading_a = current_a * np.where(current_a > 0, sensors.gain_in, sensors.gain_out)
    reading_a += sensors.offset_a + sensors.current_noise_a * rng.standard_normal(len(current_a))
    reading_a[abs(reading_a) < sensors.dead_band_a] = 0
    return _rounded(reading_a, sensors.current_step_a)


def _reading_times_s(design: Design, ends_s: Floats, full: Flags) -> Floats:
    rng = design.generator("outages")
    time_s = np.arange(ends_s[0], ends_s[-1], design.sensors.interval_s, dtype=np.float64)
    heard = np.ones(len(time_s), dtype=bool)
    for _ in range(rng.poisson(design.sensors.outages_per_day * design.duty.days)):
        start_s = rng.uniform(ends_s[0], ends_s[-1])
        # Most outages are short.
        ratio = (LONGEST_OUTAGE_S / SHORTEST_OUTAGE_S) ** rng.random() ** 2
        end_s = start_s + SHORTEST_OUTAGE_S * ratio
        # The scores count from a full charge, so the log must show each.
        if not full[(ends_s > start_s) & (ends_s < end_s + STEP_S)].any():
            heard &= (time_s <= start_s) | (time_s >= end_s)
    return time_s[heard]


def _rounded(values: Floats, step: float) -> Floats:
    return np.round(np.round(values / step) * step, 6)

"""The potentials of graphite and LFP, and the rest voltage of each cell of a string."""

import numpy as np

from bmsd.bench.field.banks.design import Cells, Design, Floats

ZERO_CELSIUS_K = 273.15
GAS_CONSTANT = 8.314
FARADAY = 96485.0

# Activation energies in J/mol.
OHMIC_ACTIVATION = 8e3
TRANSFER_ACTIVATION = 50e3
TRANSPORT_ACTIVATION = 20e3
DIFFUSION_ACTIVATION = 30e3

# A particle's surface runs ahead of its bulk, so the curves reach past empty and full.
SURFACE_SOC = np.linspace(-0.05, 1.05, 4401)


def graphite_v(fill: Floats, stage_width: float) -> Floats:
    """Return graphite's potential against lithium at x = `fill` in LixC6.

    Its plateaus are near 85 mV (stages 1 and 2), 120 mV (2 and 2L) and 210 mV (4 and dilute 1).
    """

    def step(height_v: float, place: float, width: float) -> Floats:
        above: Floats = np.tanh((fill - place) / width)
        return height_v * (1 - above) / 2

    stages = step(0.036, 0.5, stage_width) + step(0.026, 0.25, 0.05) + step(0.062, 0.165, 0.04)
    dilute = 0.40 * np.exp(-fill / 0.028) + 0.30 * np.exp(-fill / 0.008)
    return 0.086 + stages + dilute


def lfp_v(lithium: Floats, cells: Cells) -> Floats:
    """Return LFP's potential: a two-phase plateau, which ends as the last `lithium` leaves."""
    plateau = cells.lfp_plateau_v + cells.lfp_tilt_v * (0.5 - lithium)
    shoulder = cells.shoulder_v * np.exp(-lithium / 0.03)
    return plateau + shoulder + (0.34 - cells.shoulder_v) * np.exp(-lithium / cells.knee_width)


def rest_v(soc: Floats, cells: Cells) -> Floats:
    """Return a cell's voltage midway between its branches: 2.5 V empty, 3.68 V full."""
    return lfp_v(1 - soc, cells) - graphite_v(soc * cells.graphite_fill, cells.stage_width)


def string_rest_v(design: Design) -> Floats:
    """Return each cell's rest voltage (columns) at the bank's `SURFACE_SOC` (rows).

    The bank is full when its first cell is, and empty when its first cell is.
    """
    cells = design.cells
    rng = design.generator("cells")
    capacity = 1 + cells.capacity_spread * rng.standard_normal(cells.series)
    room_when_full = cells.imbalance * rng.random(cells.series)
    room_when_full -= room_when_full.min()
    usable = (capacity - room_when_full).min()
    taken = room_when_full + (1 - SURFACE_SOC[:, None]) * usable
    return rest_v(1 - taken / capacity, cells)


def slowing(activation: float, temperature_c: Floats) -> Floats:
    """Return how many times slower than at 25 °C a process runs, by Arrhenius's law."""
    coldness = 1 / (temperature_c + ZERO_CELSIUS_K) - 1 / (25 + ZERO_CELSIUS_K)
    return np.exp(activation / GAS_CONSTANT * coldness)


def instant_v(
    current_c: Floats, ohmic_v_per_c: Floats, transfer_v_per_c: Floats, temperature_c: Floats
) -> Floats:
    """Return the ohmic drop plus Butler and Volmer's overpotential of charge transfer."""
    thermal_v = 2 * GAS_CONSTANT / FARADAY * (temperature_c + ZERO_CELSIUS_K)
    transfer_v = thermal_v * np.arcsinh(current_c * transfer_v_per_c / thermal_v)
    return current_c * ohmic_v_per_c + transfer_v

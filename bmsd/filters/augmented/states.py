"""The augmented state. But for SOC and hysteresis, all is 0 for a perfect cell and sensor."""

import numpy as np

from bmsd.cell.noise import ERROR_NAMES

PUBLISHED_NAMES = (
    "soc",
    "hysteresis",
    "current_offset_a",
    "soc_gain",
    "gain_asymmetry",
    "dead_band_share",
    "ohmic_scale",
    "polarisation_scale",
    "slow_scale",
    "hysteresis_scale",
    "voltage_offset_v",
    "curve_warp_soc",
    "depletion_scale",
)
KNOTS_SOC = np.array([0.0, 0.08, 0.16, 0.26, 0.38, 0.52, 0.66, 0.8, 0.92, 1.0])
"""Where the correction of the OCV curve is held. It is linear between them."""

SOC, HYSTERESIS, OFFSET, GAIN, ASYMMETRY, DEAD_BAND = range(6)
OHMIC, POLARISATION, SLOW, HYSTERESIS_SCALE, VOLTAGE_OFFSET, WARP, DEPLETION = range(6, 13)
CURVE = slice(len(PUBLISHED_NAMES), len(PUBLISHED_NAMES) + len(KNOTS_SOC))
ERRORS = slice(CURVE.stop, CURVE.stop + len(ERROR_NAMES))
OCV_ERROR, SHIFT_ERROR, OHMIC_ERROR, POLARISATION_ERROR, LINGERING_ERROR = range(
    ERRORS.start, ERRORS.stop
)
EARLIER_CURRENT, EARLIER_LIKENESS = ERRORS.stop, ERRORS.stop + 1
"""Before the last start or gap flowed: the first, plus the second times the mean current since."""
SIZE = EARLIER_LIKENESS + 1

PUBLISHED = slice(len(PUBLISHED_NAMES))
LEARNED = slice(OFFSET, CURVE.stop)
"""What belongs to the battery and its sensors, and outlasts a gap."""
SHAPE = slice(SLOW, CURVE.stop)
"""What only the voltage's level shows, so that it can be mistaken for capacity."""
LOAD = [OHMIC, POLARISATION, SLOW, EARLIER_CURRENT, EARLIER_LIKENESS]
"""What scales the overpotential."""

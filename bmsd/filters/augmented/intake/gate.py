"""Sets aside a reading that the other sensor does not confirm, unless it lasts."""

from dataclasses import dataclass

import numpy as np

from bmsd.cell.interface import Array

LEAST_RESPONSE, MOST_RESPONSE = 0.2, 20.0
"""The voltage's step may be this many times what the model's resistance gives at 25 °C."""
UNCONFIRMED_V, UNEXPLAINED_V = 0.03, 0.15
STEEPEST_V_PER_SOC = 30.0
PATIENCE_SAMPLES = 3


@dataclass
class Gate:
    wild_in_a_row: int = 0
    outliers: int = 0

    def is_plain(self, expected_v: float, step_v: float) -> bool:
        """A quick test of one step, which `admit` would certainly pass."""
        is_small = LEAST_RESPONSE * abs(expected_v) <= UNCONFIRMED_V and step_v <= UNEXPLAINED_V
        return is_small and not self.wild_in_a_row

    def admit(self, soc_per_a: Array, currents_a: Array, voltages_v: Array, ohm: float) -> None:
        """Puts the last good value in place of each wild one. The first readings are good."""
        wild_a, wild_v = _wild(soc_per_a, currents_a, voltages_v, ohm)
        suspects = (wild_a | wild_v).nonzero()[0].tolist()
        row = 0
        for suspect in [0, *suspects] if self.wild_in_a_row else suspects:
            row = max(row, suspect)
            while row < len(soc_per_a):
                pair = slice(row, row + 2)
                wild_a, wild_v = _wild(soc_per_a[row], currents_a[pair], voltages_v[pair], ohm)
                row += 1
                if self.wild_in_a_row == PATIENCE_SAMPLES or not (wild_a[0] or wild_v[0]):
                    self.wild_in_a_row = 0
                    break
                self.wild_in_a_row += 1
                self.outliers += 1
                if wild_a[0]:
                    currents_a[row] = currents_a[row - 1]
                voltages_v[row] = voltages_v[row - 1]


def _wild(
    soc_per_a: Array, current_a: Array, voltage_v: Array, ohm: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each step between readings: whether its current is wild, and whether a voltage is."""
    expected_v = ohm * (current_a[1:] - current_a[:-1])
    step_v, size_v = voltage_v[1:] - voltage_v[:-1], np.abs(expected_v)
    followed_v = step_v.sum(axis=1) * np.sign(expected_v) / voltage_v.shape[1]
    room_v = MOST_RESPONSE * size_v + STEEPEST_V_PER_SOC * soc_per_a * np.abs(current_a[1:])
    return (
        LEAST_RESPONSE * size_v - np.maximum(followed_v, 0.0) > UNCONFIRMED_V,
        np.abs(step_v).max(axis=1) - room_v > UNEXPLAINED_V,
    )

"""Learns how far a cell's model can be trusted, from its errors on logs that it did not see."""

from collections.abc import Sequence

import numpy as np

from bmsd.cell.noise import Noise
from bmsd.cell.parameters import Cell
from bmsd.lab.fit.residual import Residual


def learn_noise(cell: Cell, held_out: Sequence[Residual]) -> Noise:
    errors_v = np.concatenate([run.error_v[run.used] for run in held_out])
    typical_v = max(0.002, float(np.median(np.abs(errors_v))))
    return cell.noise.model_copy(update={"slow_voltage_v": round(typical_v, 4)})


def preset_noise(cell: Cell, strangers: Sequence[Residual]) -> Noise:
    return learn_noise(cell, strangers) if strangers else cell.noise

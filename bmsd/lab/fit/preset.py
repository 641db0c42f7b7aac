"""One cell that stands for a whole chemistry."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.cell.tables import Tables, arrhenius
from bmsd.cell.thermal import Thermal
from bmsd.lab.fit.design import (
    ELEMENTS,
    OCV_SOC,
    TABLE_SOC,
    TEMPERATURE_UNIT_K,
    Layout,
    Shape,
)
from bmsd.lab.fit.fitting import Fit
from bmsd.lab.fit.problem import residual
from bmsd.lab.fit.residual import Residual
from bmsd.lab.fit.typical import SELF_DISCHARGE_PER_MONTH, TYPICAL

LAYOUT = Layout(np.array([-20.0, -10.0, 0.0, 10.0, 25.0, 45.0]))


def make_preset(fits: Sequence[Fit]) -> Cell:
    """The mean of fitted cells of one chemistry, as a cell of 1 Ah with cautious limits."""
    chemistry = fits[0].cell.chemistry
    ocv, resistance = LAYOUT.tables(*_mean(fits), capacity_ah=1.0)
    cell = Cell(
        name=chemistry,
        chemistry=chemistry,
        preset=True,
        capacity_ah=1.0,
        min_v=TYPICAL[chemistry].min_v,
        max_v=TYPICAL[chemistry].max_v,
        self_discharge_per_month=SELF_DISCHARGE_PER_MONTH,
        thermal=Thermal.typical(1.0),
        ocv=ocv,
        resistance=resistance,
    )
    return cell


def errors_on_strangers(fits: Sequence[Fit]) -> list[Residual]:
    """Each cell's logs, scaled to 1 Ah, under the mean of the other cells."""
    runs = []
    for fit in fits:
        if others := [other for other in fits if other is not fit]:
            parameters, shape = _mean(others)
            for track in fit.tracks:
                unit = replace(track, current_a=track.current_a / fit.cell.capacity_ah)
                first = np.zeros(len(track.soc), np.intp)
                runs.append(residual(unit, 1.0, LAYOUT, shape, parameters[None], first))
    return runs


def _mean(fits: Sequence[Fit]) -> tuple[Array, Shape]:
    parameters = np.mean([_parameters(fit.cell.resized(1.0)) for fit in fits], axis=0)
    return parameters, Shape(*np.mean([fit.shape for fit in fits], axis=0).tolist())


def _parameters(cell: Cell) -> Array:
    tables, ocv = Tables(cell), cell.ocv
    columns = tables.soc.searchsorted(TABLE_SOC)
    ohm = np.array([tables.points(row_c)[columns, 2:] for row_c in LAYOUT.temperature_c])
    trend = arrhenius(LAYOUT.temperature_c[:, None], np.array([e.activation_k for e in ELEMENTS]))
    return np.concatenate(
        [
            ocv.voltage_v,
            np.interp(TABLE_SOC, OCV_SOC, ocv.v_per_k) * TEMPERATURE_UNIT_K,
            np.interp(TABLE_SOC, OCV_SOC, ocv.hysteresis_v),
            (ohm / trend[:, None]).transpose(2, 0, 1).ravel(),
        ]
    )

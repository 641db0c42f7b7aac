"""One cell that stands for a whole chemistry."""

from collections.abc import Sequence

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.cell.tables import arrhenius
from bmsd.cell.thermal import Thermal
from bmsd.lab.fit.fitting import Fit
from bmsd.lab.fit.regression.design import Layout, Model
from bmsd.lab.fit.regression.shape import Shape
from bmsd.lab.fit.typical import SELF_DISCHARGE_PER_MONTH, TYPICAL
from bmsd.lab.fit.uncertainty.noise import preset_noise

ROWS_C = np.array([-20.0, -10.0, 0.0, 10.0, 25.0, 45.0])


def make_preset(fits: Sequence[Fit]) -> Cell:
    """The mean of fitted cells of one chemistry, as a cell of 1 Ah with cautious limits."""
    chemistry, model = fits[0].cell.chemistry, _mean([fit.model for fit in fits])
    return Cell(
        name=chemistry,
        chemistry=chemistry,
        preset=True,
        capacity_ah=1.0,
        min_v=TYPICAL[chemistry].min_v,
        max_v=TYPICAL[chemistry].max_v,
        self_discharge_per_month=SELF_DISCHARGE_PER_MONTH,
        noise=preset_noise(chemistry),
        thermal=Thermal.typical(1.0),
        ocv=model.ocv(),
        resistance=model.resistance(1.0),
    )


def _mean(models: Sequence[Model]) -> Model:
    """Each curve is stretched to be empty at SOC 0, as a cell that meets its nameplate is."""
    shape = models[0].shape.with_free(np.mean([model.shape.free() for model in models], axis=0))
    layout = Layout(ROWS_C, len(shape.elements))
    curves = np.mean([model.parameters[: layout.resistance.start] for model in models], axis=0)
    levels = np.mean([_ohm_ah(model) for model in models], axis=0) / _trend(shape)
    return Model(layout, shape, np.append(curves, levels))


def _ohm_ah(model: Model) -> Array:
    """(element, temperature, SOC) on the preset's rows."""
    rows_c = model.layout.temperature_c
    shares = np.array([np.interp(ROWS_C, rows_c, row) for row in np.eye(len(rows_c))])
    ohm_ah: Array = shares.T @ model.levels() * _trend(model.shape)
    return ohm_ah


def _trend(shape: Shape) -> Array:
    activation_k = np.array([element.activation_k for element in shape.elements])
    return arrhenius(ROWS_C[:, None], activation_k[:, None, None])

"""A battery, simulated samples and a configuration, for the tests of the service."""

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.cell.interface import Drive
from bmsd.cell.model import EscModel
from bmsd.pipeline.estimator import Estimation
from bmsd.pipeline.step import Pipeline
from bmsd.sample import Sample

CELL = load_cell("panasonic-18650pf")
MODEL = EscModel(CELL)


def pipeline(name="ekf", soc0=None, series=1, parallel=1):
    return Pipeline(Battery(CELL, series, parallel), Estimation.named(name, soc0))


def rest_v(soc):
    return float(MODEL.ocv_v(soc, 25.0))


def simulate(socs, currents_a, dt_s=1.0, start_s=0.0, with_cells=False, temperature_c=25.0):
    """Samples of cells in series, and the true SOC of each at the end."""
    state = MODEL.rest_state(np.atleast_1d(np.array(socs, dtype=float)))
    samples = []
    for index, current_a in enumerate(currents_a):
        drive = Drive(dt_s, float(current_a), temperature_c)
        state = MODEL.propagate(state, drive)
        cells_v = MODEL.measure(state, drive)
        cells = tuple(cells_v.tolist()) if with_cells else ()
        time_s = start_s + index * dt_s
        samples.append(Sample(time_s, drive.current_a, float(cells_v.sum()), temperature_c, cells))
    return samples, state[:, 0]


def run(pipeline, samples):
    """The last estimate."""
    for sample in samples:
        snapshot = pipeline.step(sample)
    return snapshot.belief.estimate


def serial_config(port, broker_port=None, extra="", mqtt="interval_s = 0.05"):
    return f"""
        name = "shed"
        [battery]
        cell = "panasonic-18650pf"
        [source]
        driver = "serial"
        port = "{port}"
        {extra}
    """ + (f"[mqtt]\nport = {broker_port}\n{mqtt}\n" if broker_port else "")


def charging_pack_config(extra):
    """Four unequal simulated cells, whose charge begins at once."""
    return f"""
        name = "shed"
        [battery]
        cell = "panasonic-18650pf"
        series = 4
        [source]
        driver = "simulator"
        imbalance = 0.1
        speed = 20
        sensors.cells = true
        [charger]
        driver = "simulator"
        supply_v = 24
        current_a = 1.45
        soc_target = 0.9
        {extra}
    """

"""How the cells of a pack differ, from their own voltages."""

import numpy as np
from pydantic import BaseModel

from bmsd.cell.battery import Battery
from bmsd.health.pack import pack_soc
from bmsd.pipeline.step import Pipeline
from bmsd.replay.hindsight.ledger import Entries
from bmsd.sample_block import Floats, SampleBlock

# On the plateau, a difference of SOC hardly shows in the voltage, and one of resistance does.
_PLATEAU_SOC = (0.25, 0.9)
_LEAST_SWING_C = 0.01


class Cells(BaseModel):
    """Cells count from 1. Lists have a value for each, as its distance from the median cell."""

    weakest: int
    """The one that the filter expects to be empty first."""
    imbalance: float
    """From the emptiest to the fullest cell at the end of the log, in SOC."""
    at_full_v: list[float] | None
    """The mean while the battery was last full."""
    extra_resistance_ohm: list[float] | None
    lowest_cell: int
    lowest_cell_v: float
    highest_cell: int
    highest_cell_v: float


class CellSurvey:
    def __init__(self, battery: Battery) -> None:
        self._battery = battery
        series = battery.series
        self._lowest_v, self._highest_v = np.full(series, np.inf), np.full(series, -np.inf)
        self._full_charge, self._full_rows, self._full_sum_v = 0, 0, np.zeros(series)
        # Sums for a regression of each cell's voltage on a constant and the current.
        self._normal, self._moments = np.zeros((2, 2)), np.zeros((2, series))

    def add(self, block: SampleBlock, entries: Entries, hours: Floats) -> None:
        cell, cells_v = self._battery.cell, block.cell_voltages_v
        if cells_v.shape[1] != self._battery.series or cells_v.shape[1] < 2:
            return
        sound = ((cells_v > 0.6 * cell.min_v) & (cells_v < 1.15 * cell.max_v)).all(axis=1)
        cells_v, entries, hours = cells_v[sound], entries[sound], hours[sound]
        self._lowest_v = np.minimum(self._lowest_v, cells_v.min(axis=0, initial=np.inf))
        self._highest_v = np.maximum(self._highest_v, cells_v.max(axis=0, initial=-np.inf))
        apart_v = cells_v - cells_v.mean(axis=1, keepdims=True)
        if entries["is_full"].any():
            charge = int(entries["full_charges"][entries["is_full"]][-1])
            if charge != self._full_charge:
                self._full_charge, self._full_rows, self._full_sum_v[:] = charge, 0, 0.0
            in_last = entries["is_full"] & (entries["full_charges"] == charge)
            self._full_rows += int(in_last.sum())
            self._full_sum_v += apart_v[in_last].sum(axis=0)
        weight = hours * (entries["soc"] > _PLATEAU_SOC[0]) * (entries["soc"] < _PLATEAU_SOC[1])
        design = np.array([np.ones(len(entries)), entries["c_rate"]])
        self._normal += (design * weight) @ design.T
        self._moments += (design * weight) @ apart_v

    def result(self, pipeline: Pipeline) -> Cells | None:
        """None where the log has no voltage for each cell."""
        socs = pipeline.estimator.filter.state[:, 0]
        if len(socs) < 2 or not np.isfinite(self._lowest_v).all():
            return None
        nameplate_ah = np.full(len(socs), self._battery.cell.capacity_ah)
        capacities_ah = pipeline.estimator.extras().get("capacity_ah", nameplate_ah)
        pack = pack_soc(socs, np.zeros(len(socs)), capacities_ah)
        at_full_v = _from_median(self._full_sum_v / self._full_rows) if self._full_rows else None
        return Cells(
            weakest=pack.weakest_cell + 1,
            imbalance=float(np.ptp(socs)),
            at_full_v=at_full_v,
            extra_resistance_ohm=self._extra_resistance_ohm(),
            lowest_cell=int(self._lowest_v.argmin()) + 1,
            lowest_cell_v=float(self._lowest_v.min()),
            highest_cell=int(self._highest_v.argmax()) + 1,
            highest_cell_v=float(self._highest_v.max()),
        )

    def _extra_resistance_ohm(self) -> list[float] | None:
        (hours, total), (_, squares) = self._normal.tolist()
        if not hours or squares / hours - (total / hours) ** 2 < _LEAST_SWING_C**2:
            return None
        v_per_c = np.linalg.solve(self._normal, self._moments)[1]
        return _from_median(v_per_c / self._battery.capacity_ah)


def _from_median(values: Floats) -> list[float]:
    return [float(each) for each in values - np.median(values)]

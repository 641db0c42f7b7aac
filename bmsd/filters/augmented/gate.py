"""Sets aside a reading that the other sensor does not confirm, unless it lasts."""

from dataclasses import dataclass

import numpy as np

from bmsd.cell.interface import Array, Drive
from bmsd.cell.model import EscModel
from bmsd.filters.augmented.window import Outlook, Window

LEAST_WILD_V = 0.04
WILD_JITTERS = 8.0
LEAST_STEP, MOST_STEP = 0.25, 4.0
"""The cell's step in voltage may be this many times the model's: resistances differ."""
PATIENCE, PATIENCE_S = 3, 2.0
"""Once wild readings have outlasted both this count and this time, the change is believed."""
JITTER_SAMPLES = 100
START_JITTER_V = 0.003


@dataclass
class Gate:
    """The arrays hold one value for each cell."""

    predicted_v: Array
    residual_v: Array
    """Measured less predicted, at the last sample that was believed."""
    jitter_v: Array
    """About the σ of what changes from one residual to the next."""
    outliers: Array
    wild_in_a_row: int = 0
    wild_s: float = 0.0
    doubted_a: float = 0.0
    doubted_as: float = 0.0
    """The charge of doubted currents, which is counted after all if they prove true."""

    @classmethod
    def open(cls, voltage_v: Array) -> "Gate":
        cells = len(voltage_v)
        return cls(voltage_v, np.zeros(cells), np.full(cells, START_JITTER_V), np.zeros(cells))

    def admit_unchecked(
        self, window: Window, model: EscModel, drive: Drive, measured_v: Array
    ) -> None:
        outlook = window.look_ahead(model, drive)
        self.predicted_v, self.residual_v = outlook.predicted_v, measured_v - outlook.predicted_v
        self.doubted_as = 0.0
        window.add(outlook, measured_v)

    def admit(self, window: Window, model: EscModel, drive: Drive, measured_v: Array) -> None:
        """Add the sample to the window, with a stand-in for any part that is wild."""
        outlook = window.look_ahead(model, drive)
        residual_v = measured_v - outlook.predicted_v
        surprise_v = self._surprise_v(residual_v)
        is_suspect = max(surprise_v.tolist()) > LEAST_WILD_V
        if is_suspect and (wild := self._wild(outlook, measured_v)).any():
            self.wild_in_a_row += 1
            self.wild_s += drive.dt_s
            if self.wild_in_a_row <= PATIENCE or self.wild_s <= PATIENCE_S:
                self.outliers = self.outliers + wild
                self._stand_in(window, model, drive, measured_v, wild)
                return
        else:
            self.wild_in_a_row, self.wild_s = 0, 0.0
        if self.doubted_as:
            if abs(drive.current_a - self.doubted_a) < abs(drive.current_a - window.last_current_a):
                window.add_charge(model, self.doubted_as)
                outlook = window.look_ahead(model, drive)
            self.doubted_as = 0.0
        self.predicted_v, self.residual_v = outlook.predicted_v, residual_v
        self.jitter_v += (np.minimum(surprise_v, LEAST_WILD_V) - self.jitter_v) / JITTER_SAMPLES
        window.add(outlook, measured_v)

    def _surprise_v(self, residual_v: Array) -> Array:
        """A reading is no surprise near the prediction, or as far off it as the last one."""
        surprise_v: Array = np.minimum(np.abs(residual_v), np.abs(residual_v - self.residual_v))
        return surprise_v

    def _wild(self, outlook: Outlook, measured_v: Array) -> Array:
        """1 for each cell whose voltage is out of bounds, else 0."""
        step_v, residual_v = (
            outlook.predicted_v - self.predicted_v,
            measured_v - outlook.predicted_v,
        )
        room_v = np.sort([(LEAST_STEP - 1) * step_v, (MOST_STEP - 1) * step_v], axis=0)
        unexplained_v = residual_v - np.clip(residual_v - self.residual_v, *room_v)
        limit_v = LEAST_WILD_V + WILD_JITTERS * self.jitter_v
        return (self._surprise_v(unexplained_v) > limit_v).astype(float)

    def _stand_in(
        self, window: Window, model: EscModel, drive: Drive, measured_v: Array, wild: Array
    ) -> None:
        outlook = window.look_ahead(model, drive._replace(current_a=window.last_current_a))
        if wild.mean() > 0.5 and not self._wild(outlook, measured_v).any():
            # Every voltage fits the current as it was before: the current is the wild one.
            self.doubted_a = drive.current_a
            self.doubted_as += (drive.current_a - window.last_current_a) * drive.dt_s
        else:
            outlook = window.look_ahead(model, drive)
            measured_v = np.where(wild, outlook.predicted_v + self.residual_v, measured_v)
        self.predicted_v = outlook.predicted_v
        window.add(outlook, measured_v)

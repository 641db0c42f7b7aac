"""A whole log in memory, for fitting and scoring."""

from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
TemperatureKind = Literal["cell", "ambient"]


@dataclass(frozen=True, eq=False)
class Log:
    """One value a sample in each array, all finite. Positive current charges."""

    name: str
    time_s: Floats
    """Strictly increasing."""
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats | None
    after_gap: NDArray[np.bool_]
    """The current since the previous sample is unknown; `counter_ah` may still show it."""
    counter_ah: Floats | None = None
    """The logger's own count of net charge, from 0 at the first sample. Not for estimators."""
    notes: list[str] = field(default_factory=list)
    """What was assumed, repaired or skipped."""
    temperature_kind: TemperatureKind | None = None
    cycle: NDArray[np.int64] | None = None
    start: datetime | None = None
    """The date of the first sample, without a zone: UTC if the log names one, else as written."""
    bms_soc: Floats | None = None
    """The BMS's own, as a fraction; NaN where it has none. Not for estimators."""

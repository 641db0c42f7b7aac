"""One reading of the battery: what every source makes and the pipeline takes."""

from typing import NamedTuple


class Sample(NamedTuple):
    """Pack values. Positive current charges, and has flowed since the previous sample."""

    time_s: float
    """Monotonic, with any origin."""
    current_a: float
    voltage_v: float
    temperature_c: float | None = None
    """What the model uses: the mean, where there are several sensors."""
    cell_voltages_v: tuple[float, ...] = ()
    temperatures_c: tuple[float, ...] = ()
    """Each sensor, where there are several, so that protection can see the extremes."""
    supply_v: float | None = None
    """The charger's input voltage, where it is measured."""
    after_gap: bool = False
    """The current since the previous sample is unknown."""

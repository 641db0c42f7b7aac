"""What is typical of a chemistry: the fit's fallback wherever the logs say nothing."""

from operator import add
from typing import NamedTuple

from bmsd.cell.parameters import Chemistry
from bmsd.lab.fit.regression.shape import Element, Shape

SELF_DISCHARGE_PER_MONTH = 0.01


class Typical(NamedTuple):
    max_v: float
    highest_max_v: float
    """No inferred limit lies above this."""
    lowest_max_v: float
    """A charge that is held below this voltage does not fill the cell."""
    min_v: float
    lowest_min_v: float
    """No inferred limit lies below this."""
    empty_v: float
    """Below this, less its ohmic drop, a warm cell is all but empty."""
    hysteresis_v: float
    soc: tuple[float, ...]
    ocv_v: tuple[float, ...]
    firm_soc: float
    """Where the OCV differs least between cells."""
    shape: Shape

    def charged_to(self, max_v: float) -> "Typical":
        """Only a curve whose firm point is full follows the limit."""
        if self.firm_soc < 1:
            return self
        lifts_v = ((max_v - self.max_v) * max(0.0, soc) for soc in self.soc)
        return self._replace(ocv_v=tuple(map(add, self.ocv_v, lifts_v)))


TYPICAL: dict[Chemistry, Typical] = {
    "lfp": Typical(
        max_v=3.6,
        highest_max_v=3.65,
        lowest_max_v=3.45,
        min_v=2.5,
        lowest_min_v=2.0,
        empty_v=2.75,
        hysteresis_v=0.018,
        soc=(-0.1, 0.0, 0.02, 0.05, 0.1, 0.3, 0.95, 0.98, 1.0, 1.05),
        ocv_v=(1.5, 2.5, 2.9, 3.1, 3.2, 3.28, 3.34, 3.36, 3.5, 4.0),
        firm_soc=0.5,
        shape=Shape(
            elements=(
                Element(0.0, 0.04, 0.0, 1000.0, 0.0),
                Element(0.0, 0.004, 0.6, 4500.0, 0.0),
                Element(2.5, 0.008, 0.0, 4000.0, 0.0),
                Element(20.0, 0.02, 0.0, 3000.0, 0.007),
                Element(150.0, 0.025, 0.2, 5000.0, 0.01),
                Element(1500.0, 0.01, 0.15, 4500.0, 0.02),
            ),
            hysteresis_law="linear",
            hysteresis_soc=0.04,
            diffusion_k=4000.0,
        ),
    ),
    "nmc": Typical(
        max_v=4.2,
        highest_max_v=4.45,
        lowest_max_v=4.1,
        min_v=3.0,
        lowest_min_v=2.5,
        empty_v=3.05,
        hysteresis_v=0.01,
        soc=(-0.1, 0.0, 0.05, 0.1, 0.2, 0.5, 1.0, 1.05),
        ocv_v=(2.3, 3.0, 3.3, 3.4, 3.52, 3.7, 4.17, 4.27),
        firm_soc=1.0,
        shape=Shape(
            elements=(
                Element(0.0, 0.08, 0.0, 1200.0, 0.0),
                Element(0.0, 0.004, 0.5, 6000.0, 0.0),
                Element(2.5, 0.01, 0.0, 5000.0, 0.0),
                Element(20.0, 0.02, 0.0, 3500.0, 0.008),
                Element(150.0, 0.012, 0.0, 4000.0, 0.015),
                Element(1500.0, 0.015, 0.0, 4000.0, 0.01),
            ),
            hysteresis_law="exponential",
            hysteresis_soc=0.025,
            diffusion_k=3500.0,
        ),
    ),
}

"""What the estimator knows of the pack after one sample."""

from typing import NamedTuple


class Estimate(NamedTuple):
    soc: float
    soc_sigma: float
    converged: bool
    predicted_voltage_v: float
    fullest_soc: float
    """Of the cell that limits a charge; the pack's own where cells are not measured."""
    fullest_soc_sigma: float
    was_reset: bool = False
    """The filter failed on this sample and was started again."""

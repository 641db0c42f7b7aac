"""What one step of the pipeline gives."""

from typing import NamedTuple

from bmsd.cell.interface import Array
from bmsd.charging.status import Control
from bmsd.estimate import Estimate
from bmsd.sample import Sample


class Belief(NamedTuple):
    """The pack's estimate, and the filter's state behind it."""

    estimate: Estimate
    state_names: tuple[str, ...]
    state: Array
    covariance: Array
    """Like `state`, that of `weakest_cell` where cells are measured."""
    cell_socs: Array | None = None
    cell_soc_sigmas: Array | None = None
    weakest_cell: int = 0
    """Index of the cell that will be empty first."""


class Snapshot(NamedTuple):
    sample: Sample
    belief: Belief | None
    """None where the sample was rejected."""
    control: Control

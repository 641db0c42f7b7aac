"""The cell that a daemon has learned, from its state file. Nothing is changed."""

from bmsd.cell.parameters import Cell
from bmsd.daemon.config import Config
from bmsd.daemon.state.disk import state_path
from bmsd.daemon.state.file import StateFile
from bmsd.errors import UserError
from bmsd.filters.interface import PackFilter
from bmsd.filters.registry import DEFAULT_FILTER
from bmsd.pipeline.saved_state import UnfitStateError, restore_pipeline


def read_learned_cell(config: Config) -> Cell:
    path, pipeline = state_path(config), config.new_pipeline()
    if not isinstance(pipeline.estimator.filter, PackFilter):
        raise UserError(f"only the filter {DEFAULT_FILTER!r} learns a cell; see [estimator]")
    try:
        if saved := StateFile(path).read():
            restore_pipeline(pipeline, saved)
    except UnfitStateError as error:
        raise UserError(f"{path}: the saved state cannot be used: {error}") from None
    if not (figures := pipeline.estimator.extras()):
        raise UserError(f"{path}: nothing is learned yet; use `bmsd run` or `bmsd learn` first")
    cell, sigma_ah = pipeline.estimator.filter.learned_cell(), figures["capacity_sigma_ah"].mean()
    names = {
        "name": f"{config.name}-learned",
        "description": f"{cell.name}, as learned in service: {cell.capacity_ah:.4g}"
        f" ± {sigma_ah:.2g} Ah",
        "command": "bmsd cells --learned",
    }
    return cell.model_copy(update=names)

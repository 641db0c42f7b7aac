"""From recordings to a validated network for each of their temperatures."""

from collections.abc import Callable, Sequence
from itertools import cycle

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell
from bmsd.errors import UserError
from bmsd.filters.interface import Filter
from bmsd.filters.narx import Narx
from bmsd.filters.network import STEP_S, Network, NetworkFile
from bmsd.filters.sigma_point import CdkfSettings
from bmsd.lab.referenced import Referenced, run_filter
from bmsd.lab.train import runs
from bmsd.lab.train.optimise import train_closed_loop, train_open_loop

SAME_TEMPERATURE_K = 4.0
SHORTEST_S = (runs.TRAINED_STEPS + runs.HELD_OUT_STEPS) * STEP_S
VALIDATION_OFFSETS_C = (0.0, 0.01, -0.01)
"""The recordings' own current sensor, and two cheap ones."""
VALIDATED_STEPS = 20_000
SMALLEST_ERROR = 1e-5
DIGITS = 9


def group_by_temperature(logs: Sequence[Referenced]) -> list[list[Referenced]]:
    """At the network's step, without the logs that are too short to hold data out."""
    usable = [log.resampled(STEP_S) for log in logs if log.dt_s.sum() >= SHORTEST_S]
    if not usable:
        raise UserError(
            f"no log has {SHORTEST_S / 60:.0f} minutes without a gap; record a whole discharge"
        )
    groups: list[list[Referenced]] = []
    for log in sorted(usable, key=lambda log: _mean_c([log])):
        if groups and _mean_c([log]) - _mean_c(groups[-1][:1]) <= SAME_TEMPERATURE_K:
            groups[-1].append(log)
        else:
            groups.append([log])
    return groups


def train(
    groups: Sequence[Sequence[Referenced]],
    cell: Cell,
    *,
    iterations: int,
    seed: int,
    advance: Callable[[], None] = lambda: None,
) -> NetworkFile:
    """Calls `advance` twice for each group: when it is trained, and when it is validated."""
    trained = []
    for logs in groups:
        trained.append(_train_one(logs, cell, iterations, np.random.default_rng(seed)))
        advance()
    draft = NetworkFile(
        cell=cell.name, command="", voltage_range_v=(cell.min_v, cell.max_v), networks=trained
    )
    validated = []
    for network, logs in zip(trained, groups, strict=True):
        narx = _held_out_errors(Narx(cell, draft, 1), logs, cell)
        cdkf = _held_out_errors(CdkfSettings().create(cell), logs, cell)
        errors = {
            "validation_rms": np.sqrt(np.mean(narx**2)),
            "narx_mae": np.abs(narx).mean(),
            "cdkf_mae": np.abs(cdkf).mean(),
        }
        kept = {key: float(np.clip(error, SMALLEST_ERROR, 1)) for key, error in errors.items()}
        validated.append(network.model_copy(update=kept))
        advance()
    return draft.model_copy(update={"networks": validated})


def _mean_c(logs: Sequence[Referenced]) -> float:
    return float(np.concatenate([log.temperature_c for log in logs]).mean())


def _train_one(
    logs: Sequence[Referenced], cell: Cell, iterations: int, random: np.random.Generator
) -> Network:
    """Its errors are the worst possible until it is validated."""
    recorded = [
        stretch for log in logs for stretch in runs.trained_stretches(log, cell.capacity_ah)
    ]
    stretches = runs.draw(recorded, random) + runs.simulated_stretches(
        EscModel(cell), _mean_c(logs)
    )
    limits_v = (cell.min_v, cell.max_v)
    exact = runs.side_by_side(stretches, limits_v)
    disturbed = runs.disturb(exact, runs.DISTURBANCES[cell.chemistry], random)
    layers = train_closed_loop(train_open_loop(exact, random), disturbed, iterations)
    c_rate = exact.sensed[..., 0]
    return Network(
        temperature_c=round(_mean_c(logs), 1),
        current_range_c=(min(round(c_rate.min(), 2), 0), max(round(c_rate.max(), 2), 0)),
        hidden=layers.hidden.round(DIGITS).tolist(),
        output=layers.output.round(DIGITS).tolist(),
        validation_rms=1,
        narx_mae=1,
        cdkf_mae=1,
    )


def _held_out_errors(estimator: Filter, logs: Sequence[Referenced], cell: Cell) -> Array:
    """Whole logs from their true start, scored on the blocks that were not trained on."""
    errors = []
    longest_first = sorted(logs, key=lambda log: -len(log.soc))
    for offset_c, whole in zip(VALIDATION_OFFSETS_C, cycle(longest_first)):
        log = whole.part(slice(VALIDATED_STEPS)).with_offset(offset_c * cell.capacity_ah)
        guess = float(np.clip(log.soc[0], 0, 1))
        soc = np.array([estimator.state[0, 0] for _ in run_filter(estimator, log, guess)])
        errors.append((soc - log.soc)[runs.is_held_out(len(soc))])
    return np.concatenate(errors)

"""From recordings to a validated network for each of their temperatures."""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress, cycle, islice

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import Cell
from bmsd.errors import UserError
from bmsd.filters.interface import Filter
from bmsd.filters.kalman.sigma_point import CdkfSettings
from bmsd.filters.learned.narx import Narx
from bmsd.filters.learned.network import STEP_S, Network, NetworkFile
from bmsd.lab.referenced import Referenced, run_filter
from bmsd.lab.train import runs
from bmsd.lab.train.optimise import train_closed_loop, train_open_loop

SAME_TEMPERATURE_K = 4.0
GENTLE_SHARE = 0.25
"""A log with less of the highest current joins the nearest group: its own would know no load."""
SHORTEST_S = (runs.TRAINED_STEPS + runs.HELD_OUT_STEPS) * STEP_S
LONGEST_S = 60 * 86400
VALIDATION_OFFSETS_C = (0.0, 0.01, -0.01)
"""The recordings' own current sensor, and two cheap ones."""
VALIDATED_STEPS = 20_000
MOST_VALIDATED_LOGS = 6
VALIDATED_LOADS = 4
SMALLEST_ERROR = 1e-5
DIGITS = 9
ITERATIONS = 40
STAGES = 2


def group_by_temperature(logs: Sequence[Referenced]) -> tuple[list[list[Referenced]], list[str]]:
    """At the network's step, without the logs too short to hold data out; and notes."""
    durations_s = [log.dt_s[1:].sum() for log in logs]
    if sum(durations_s) > LONGEST_S:
        raise UserError(f"the logs span over {LONGEST_S / 86400:.0f} days; choose a few discharges")
    long_enough = [duration_s > SHORTEST_S for duration_s in durations_s]
    usable = [log.resampled(STEP_S) for log in compress(logs, long_enough)]
    if not usable:
        raise UserError(
            f"no log has {SHORTEST_S / 60:.0f} minutes without a gap; record a whole discharge"
        )
    gentle_a = GENTLE_SHARE * max(map(_peak_a, usable))
    groups: list[list[Referenced]] = []
    for log in sorted(usable, key=lambda log: (_peak_a(log) < gentle_a, _mean_c([log]))):
        apart_k = [abs(_mean_c([log]) - _mean_c(group[:1])) for group in groups]
        if groups and (min(apart_k) <= SAME_TEMPERATURE_K or _peak_a(log) < gentle_a):
            groups[int(np.argmin(apart_k))].append(log)
        else:
            groups.append([log])
    short = long_enough.count(False)
    note = f"left out {short} of {len(logs)} parts, shorter than {SHORTEST_S / 60:.0f} minutes"
    return groups, [note] if short else []


def train(
    groups: Sequence[Sequence[Referenced]],
    cell: Cell,
    *,
    iterations: int = ITERATIONS,
    seed: int = 0,
    advance: Callable[[], None] = lambda: None,
) -> NetworkFile:
    """Calls `advance` after each group's `STAGES`: training and validation."""
    trained = []
    for logs in groups:
        trained.append(_train_one(logs, cell, iterations, np.random.default_rng(seed)))
        advance()
    # A cell that warms under load passes to another network, so all of them are run together.
    members = Narx(cell, _file(cell, trained), 1), CdkfSettings().create(cell)
    validated = []
    for network, logs in zip(trained, groups, strict=True):
        checked = list(_validation_logs(logs, cell, np.random.default_rng([seed, 1])))
        narx, cdkf = (
            np.concatenate([_held_out_errors(member, log) for log in checked]) for member in members
        )
        figures = {
            "validation_rms": np.sqrt(np.mean(narx**2)),
            "narx_mae": np.abs(narx).mean(),
            "cdkf_mae": np.abs(cdkf).mean(),
        }
        kept = {key: float(np.clip(error, SMALLEST_ERROR, 1)) for key, error in figures.items()}
        validated.append(network.model_copy(update=kept))
        advance()
    return _file(cell, validated)


def _file(cell: Cell, networks: list[Network]) -> NetworkFile:
    limits_v = (cell.min_v, cell.max_v)
    return NetworkFile(cell=cell.name, command="", voltage_range_v=limits_v, networks=networks)


def _mean_c(logs: Sequence[Referenced]) -> float:
    """Under load, where it matters."""
    weights = np.concatenate([log.current_a**2 for log in logs]) + 1e-12
    return float(np.average(np.concatenate([log.temperature_c for log in logs]), weights=weights))


def _peak_a(log: Referenced) -> float:
    return float(np.abs(log.current_a).max())


def _peak_c(logs: Sequence[Referenced], cell: Cell) -> float:
    return max(map(_peak_a, logs)) / cell.capacity_ah


def _train_one(
    logs: Sequence[Referenced], cell: Cell, iterations: int, random: np.random.Generator
) -> Network:
    """Its errors are the worst possible until it is validated."""
    recorded = [runs.trained_stretches(log, cell.capacity_ah) for log in logs]
    simulated = runs.simulated_stretches(EscModel(cell), _mean_c(logs), _peak_c(logs, cell), random)
    exact = runs.side_by_side(runs.draw(recorded, random) + simulated, (cell.min_v, cell.max_v))
    c_rate = exact.sensed[..., 0]
    layers = train_open_loop(exact, random)
    layers = train_closed_loop(layers, runs.disturb(exact, random), iterations)
    return Network(
        temperature_c=round(_mean_c(logs), 1),
        current_range_c=(min(round(c_rate.min(), 2), 0), max(round(c_rate.max(), 2), 0)),
        hidden=layers.hidden.round(DIGITS).tolist(),
        output=layers.output.round(DIGITS).tolist(),
        validation_rms=1,
        narx_mae=1,
        cdkf_mae=1,
    )


def _validation_logs(
    logs: Sequence[Referenced], cell: Cell, random: np.random.Generator
) -> Iterator[Referenced]:
    """A log's held-out blocks repeat the load of its others, so a new load is simulated too."""
    longest_first = sorted(logs, key=lambda log: -len(log.soc))
    count = min(max(len(logs), len(VALIDATION_OFFSETS_C)), MOST_VALIDATED_LOGS)
    for offset_c, whole in islice(zip(cycle(VALIDATION_OFFSETS_C), cycle(longest_first)), count):
        yield whole.part(slice(VALIDATED_STEPS)).with_offset(offset_c * cell.capacity_ah)
    peak_c, temperature_c = _peak_c(logs, cell), _mean_c(logs)
    load = np.concatenate([runs.random_load(peak_c, random) for _ in range(VALIDATED_LOADS)])
    c_rate, voltage_v, soc, _ = runs.simulate(EscModel(cell), load, 0.9, temperature_c)
    ones = np.ones_like(soc)
    yield Referenced(STEP_S * ones, c_rate * cell.capacity_ah, voltage_v, temperature_c * ones, soc)


def _held_out_errors(estimator: Filter, log: Referenced) -> Array:
    """The whole log from its true start, scored on the blocks that were not trained on."""
    true_soc = np.clip(log.soc[:1], 0, 1)
    steps = run_filter(estimator, log, true_soc.item())
    next(steps)
    estimator.set_soc(true_soc, runs.START_SIGMA)
    soc = np.array([*true_soc, *(estimator.state[0, 0] for _ in steps)])
    return np.asarray((soc - log.soc)[runs.is_held_out(len(soc))])

"""Put a filter through a recording, as a user would meet it, and score the result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bmsd.bench.definitions import Trial
from bmsd.cell.battery import Battery
from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell
from bmsd.errors import UserError
from bmsd.logs.reader import read_log
from bmsd.pipeline.estimator import Estimation, PackEstimator
from bmsd.sample import Sample
from bmsd.sample_block import SampleBlock

ROOM_TEMPERATURE_C = 25.0
LOADED_C = 0.025
"""The C-rate from which a sample counts as under load."""


@dataclass(frozen=True)
class Recording:
    """One cell's samples, and the reference SOC that no estimator sees."""

    name: str
    capacity_ah: float
    time_s: Array
    current_a: Array
    voltage_v: Array
    temperature_c: Array
    soc: Array
    first_scored: int = 0

    def part(self, rows: slice) -> "Recording":
        """Some of the samples, scored from the first."""
        return Recording(
            self.name,
            self.capacity_ah,
            self.time_s[rows],
            self.current_a[rows],
            self.voltage_v[rows],
            self.temperature_c[rows],
            self.soc[rows],
        )

    def block(self) -> SampleBlock:
        return SampleBlock.of_arrays(
            self.time_s, self.current_a, self.voltage_v, self.temperature_c
        )

    def samples(self) -> Iterable[Sample]:
        columns = (self.time_s, self.current_a, self.voltage_v, self.temperature_c)
        return map(Sample, *(column.tolist() for column in columns))


class Track(NamedTuple):
    """An estimator's output over the scored samples, beside the reference."""

    time_s: Array
    soc: Array
    sigma: Array
    reference: Array


class Score(NamedTuple):
    """In SOC percentage points; each figure is a mean over runs, but for the worst."""

    error: float
    worst_run: float
    sigma: float
    coverage: float
    """The share of samples whose reference lies within ±2σ."""


def load_recording(
    path: Path,
    capacity_ah: float,
    *,
    period_s: float = 1.0,
    ends_full: bool = False,
    temperature_c: float = ROOM_TEMPERATURE_C,
) -> Recording:
    """Means over each `period_s` of a log that starts full or holds a full charge."""
    if not path.is_file():
        raise UserError(f"{path}: no such recording; point --data or BMSD_DATA at their folder")
    log = read_log(path)
    dt_s = np.diff(log.time_s, prepend=log.time_s[0])
    charge_ah = np.cumsum(log.current_a * dt_s) / 3600
    soc = 1 + (charge_ah - (charge_ah.max() if ends_full else 0)) / capacity_ah

    period = np.ceil((log.time_s - log.time_s[0]) / period_s - 0.01)
    first = np.flatnonzero(np.diff(period, prepend=-1))
    last = np.append(first[1:], len(period)) - 1
    weight = np.maximum(dt_s, 1e-9)

    def mean(values: Array) -> Array:
        return np.add.reduceat(values * weight, first) / np.add.reduceat(weight, first)

    current_a = mean(log.current_a)
    return Recording(
        name=path.name,
        capacity_ah=capacity_ah,
        time_s=log.time_s[last] - log.time_s[0],
        current_a=current_a,
        voltage_v=mean(log.voltage_v),
        temperature_c=(
            np.full(len(first), temperature_c)
            if log.temperature_c is None
            else mean(log.temperature_c)
        ),
        soc=soc[last],
        first_scored=int(np.argmax(np.abs(current_a) > LOADED_C * capacity_ah)),
    )


def as_met(recording: Recording, trial: Trial) -> Recording:
    """The recording after the trial's late start, through the trial's sensors."""
    if trial.start_fraction:
        # Counted over the loaded part, so that a long opening rest cannot make the start easy.
        loaded_s, end_s = recording.time_s[[recording.first_scored, -1]]
        start_s = loaded_s + trial.start_fraction * (end_s - loaded_s)
        recording = recording.part(slice(int(np.searchsorted(recording.time_s, start_s)), None))
    noise = np.random.default_rng(trial.seed).standard_normal((2, len(recording.time_s)))
    error_c = trial.current_offset_c + trial.current_noise_c * noise[0]
    return replace(
        recording,
        current_a=recording.current_a * trial.current_gain + error_c * recording.capacity_ah,
        voltage_v=recording.voltage_v + trial.voltage_noise_v * noise[1],
    )


def follow(estimator: PackEstimator, block: SampleBlock) -> tuple[Array, Array]:
    """The pack's SOC and σ after each sample."""
    dt_s = np.diff(block.time_s, prepend=block.time_s[0])
    singly = 1 if estimator.takes_blocks and len(block) > 1 else len(block)
    steps = zip(block[:singly].samples(), dt_s.tolist(), strict=False)
    track = np.transpose([estimator.step(*each).estimate[:2] for each in steps])
    if singly < len(block):
        if (rest := estimator.run(block[singly:], dt_s[singly:])) is None:
            raise ArithmeticError("the filter failed")
        track = np.hstack([track, rest[1:3]])
    return track[0], track[1]


def run_trial(estimation: Estimation, cell: Cell, recording: Recording, trial: Trial) -> Track:
    """One run, through the estimator that the daemon uses."""
    met = as_met(recording, trial)
    # Only the stated capacity is wrong: the cell file's resistances stay as they are.
    told = cell.model_copy(update={"capacity_ah": cell.capacity_ah * trial.capacity_factor})
    # A counter would keep a wrong guess for good. It starts as well as it can: from the voltage.
    guess = None if estimation.filter == "coulomb" else trial.guess
    estimator = PackEstimator(Battery(told), replace(estimation, soc0=guess))
    soc, sigma = follow(estimator, met.block())
    scored = slice(met.first_scored, None)
    return Track(met.time_s[scored], soc[scored], sigma[scored], met.soc[scored])


def score(tracks: Sequence[Track]) -> Score:
    errors = [np.abs(track.soc - track.reference) for track in tracks]
    means = [100 * float(error.mean()) for error in errors]
    covered = [
        np.mean(error <= 2 * track.sigma) for error, track in zip(errors, tracks, strict=True)
    ]
    return Score(
        error=float(np.mean(means)),
        worst_run=max(means),
        sigma=100 * float(np.mean([track.sigma.mean() for track in tracks])),
        coverage=float(np.mean(covered)),
    )


def pool(scores: Sequence[Score]) -> Score:
    """One score from those of single runs."""
    error, _, sigma, coverage = np.mean(scores, axis=0).tolist()
    return Score(error, max(each.worst_run for each in scores), sigma, coverage)

"""Many samples as arrays, so that a long log costs no Python object for each."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, repeat
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bmsd.sample import BmsView, Sample

Floats = NDArray[np.float64]

_SAMPLES_AT_ONCE = 512
BLOCK_SAMPLES = 4096
"""The most that a reader puts in one block."""


@dataclass(frozen=True, eq=False)
class SampleBlock:
    """The fields of `Sample`, with a row for each sample. NaN is a reading that it lacks."""

    time_s: Floats
    current_a: Floats
    voltage_v: Floats
    temperature_c: Floats
    cell_voltages_v: Floats
    """A column for each cell; it may have none."""
    temperatures_c: Floats
    """A column for each sensor, where there are several."""
    supply_v: Floats
    after_gap: NDArray[np.bool_]
    bms_soc: Floats
    bms_views: NDArray[np.object_] | None
    """Each sample's `bms`, where the source may say more than the SOC."""

    @classmethod
    def of_arrays(
        cls,
        time_s: Floats,
        current_a: Floats,
        voltage_v: Floats,
        temperature_c: Floats | None = None,
        cell_voltages_v: Floats | None = None,
        temperatures_c: Floats | None = None,
        supply_v: Floats | None = None,
        after_gap: NDArray[np.bool_] | None = None,
        bms_soc: Floats | None = None,
        bms_views: NDArray[np.object_] | None = None,
    ) -> "SampleBlock":
        count = len(time_s)
        return cls(
            time_s,
            current_a,
            voltage_v,
            np.full(count, np.nan) if temperature_c is None else temperature_c,
            np.empty((count, 0)) if cell_voltages_v is None else cell_voltages_v,
            np.empty((count, 0)) if temperatures_c is None else temperatures_c,
            np.full(count, np.nan) if supply_v is None else supply_v,
            np.zeros(count, dtype=bool) if after_gap is None else after_gap,
            np.full(count, np.nan) if bms_soc is None else bms_soc,
            bms_views,
        )

    @classmethod
    def of(cls, samples: Sequence[Sample]) -> "SampleBlock":
        views = [sample.bms for sample in samples]
        return cls(
            np.array([sample.time_s for sample in samples], dtype=float),
            np.array([sample.current_a for sample in samples], dtype=float),
            np.array([sample.voltage_v for sample in samples], dtype=float),
            np.array([sample.temperature_c for sample in samples], dtype=float),
            _padded([sample.cell_voltages_v for sample in samples]),
            _padded([sample.temperatures_c for sample in samples]),
            np.array([sample.supply_v for sample in samples], dtype=float),
            np.array([sample.after_gap for sample in samples], dtype=bool),
            np.array([view and view.soc for view in views], dtype=float),
            np.fromiter(views, dtype=object) if any(views) else None,
        )

    def __len__(self) -> int:
        return len(self.time_s)

    def __getitem__(self, rows: slice | NDArray[Any]) -> "SampleBlock":
        fields: list[Any] = [None if item is None else item[rows] for item in vars(self).values()]
        return SampleBlock(*fields)

    def samples(self) -> Iterator[Sample]:
        # In parts, since Python's floats take four times the room of the arrays.
        firsts = range(0, len(self), _SAMPLES_AT_ONCE)
        return chain.from_iterable(self[at : at + _SAMPLES_AT_ONCE]._samples() for at in firsts)

    def _samples(self) -> Iterator[Sample]:
        columns = zip(
            self.time_s.tolist(),
            self.current_a.tolist(),
            self.voltage_v.tolist(),
            _optional(self.temperature_c),
            _several(self.cell_voltages_v),
            _several(self.temperatures_c),
            _optional(self.supply_v),
            self.after_gap.tolist(),
            self._views(),
            strict=False,
        )
        return map(Sample._make, columns)

    def _views(self) -> Iterable[BmsView | None]:
        if self.bms_views is not None:
            return iter(self.bms_views)
        return (None if soc is None else BmsView(soc) for soc in _optional(self.bms_soc))


def in_blocks(samples: Iterable[Sample]) -> Iterator[SampleBlock]:
    rest = iter(samples)
    while batch := list(islice(rest, BLOCK_SAMPLES)):
        yield SampleBlock.of(batch)


def _padded(rows: list[tuple[float, ...]]) -> Floats:
    width = max(map(len, rows), default=0)
    filled = [row + (math.nan,) * (width - len(row)) for row in rows]
    return np.array(filled, dtype=float).reshape(len(rows), width)


def _optional(values: Floats) -> Iterable[float | None]:
    if np.isnan(values).all():
        return repeat(None)
    return [None if math.isnan(value) else value for value in values.tolist()]


def _several(values: Floats) -> Iterable[tuple[float, ...]]:
    if not values.size:
        return repeat(())
    rows = values.tolist()
    if np.isnan(values).any():
        return [tuple(value for value in row if not math.isnan(value)) for row in rows]
    return map(tuple, rows)

"""What a log shows, as numbers: `bmsd report --json`. Null is what it cannot show."""

import math
from datetime import datetime
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel

from bmsd.health.report import Health
from bmsd.replay.doubts import doubt
from bmsd.replay.hindsight.ledger import Entries
from bmsd.replay.hindsight.smoother import ASYMMETRY, OFFSET, Hindsight, smooth
from bmsd.replay.report.cells import Cells
from bmsd.replay.report.survey import Survey
from bmsd.sample_block import Floats

FULL_SOC, EMPTY_SOC = 0.95, 0.1
# Many a BMS waits at 99% until it sees a full charge.
_BMS_TOP_SOC = 0.985
_LEAST_CYCLED = 0.2
"""In capacities: between full charges with less drawn, their own scatter is all that shows."""
_KNOWN_SIGMA = 0.1


class Track(NamedTuple):
    """The smoothed SOC at the rows that the survey kept."""

    elapsed_s: Floats
    hours: Floats
    """Watched since the row before."""
    soc: Floats
    sigma: Floats
    bms_soc: Floats
    fulls_s: Floats
    """When each full charge ended."""


class Sensor(BaseModel):
    """From the count between the first and the last full charge."""

    charge_in_ah: float
    charge_out_ah: float
    unwatched_h: float
    overcount: float
    """The part of `charge_overcount` that the next two explain; the rest flowed in gaps."""
    overcount_sigma: float
    gain_asymmetry: float
    """How much more of a charging current is read than of a discharging one."""
    gain_asymmetry_sigma: float
    offset_a: float
    offset_sigma_a: float


class BmsMiss(BaseModel):
    elapsed_s: float
    bms_soc: float
    soc: float


class Bms(BaseModel):
    mean_error: float
    """The mean distance from the smoothed SOC."""
    mean_sigma: float
    before_full: list[BmsMiss]
    """Its last reading below the top, before each full charge."""


class Use(BaseModel):
    energy_in_wh: float
    energy_out_wh: float
    cycles: float
    lowest_soc: float | None
    full_h: float
    empty_h: float
    longest_without_full_h: float


class Temperature(BaseModel):
    lowest_c: float
    highest_c: float
    cold_h: float
    hot_h: float
    charging_frozen_h: float


class Findings(BaseModel):
    version: int = 1
    full_charges: int
    charge_overcount: float | None
    """Charge in over charge out between the first and the last full charge, less 1."""
    start: datetime | None
    duration_h: float
    watched_h: float
    samples: int
    doubt: str | None
    """A sign that the log is not of the battery that was described."""
    soc: float
    """At the end."""
    soc_sigma: float
    mean_soc_sigma: float
    capacity_ah: float | None
    capacity_sigma_ah: float | None
    soh: float | None
    resistance_ohm: float | None
    sensor: Sensor | None
    dead_band_a: float | None
    zero_current_h: float
    bms: Bms | None
    cells: Cells | None
    use: Use
    temperature: Temperature | None
    notes: list[str]


def examine(survey: Survey, notes: list[str]) -> tuple[Findings, Track]:
    pipeline, kept, seen = survey.pipeline, survey.kept, survey.temperatures
    capacity_ah, health = pipeline.battery.capacity_ah, pipeline.health()
    if health is None:
        raise ValueError("the survey has no sample")
    hindsight = smooth(survey.ledger.knots(), pipeline)
    last, fulls = hindsight.knots[-1], _full_charges(hindsight)
    hours = np.diff(kept["watched_h"], prepend=0.0)
    soc, sigma = hindsight.at(kept["elapsed_s"], kept["net"])
    track = Track(kept["elapsed_s"], hours, soc, sigma, kept["bms_soc"], fulls["elapsed_s"])
    charged, discharged = (_between(fulls, name) for name in ("charged", "discharged"))
    share_at_zero = last["zero_h"] / last["watched_h"] if last["watched_h"] else 0.0
    findings = Findings(
        full_charges=len(fulls),
        charge_overcount=charged / discharged - 1 if discharged else None,
        start=survey.start,
        duration_h=last["elapsed_s"] / 3600,
        watched_h=last["watched_h"],
        samples=survey.totals.rows,
        doubt=doubt(pipeline, survey.totals),
        soc=min(max(hindsight.soc[-1], 0.0), 1.0),
        soc_sigma=hindsight.soc_sigma[-1],
        mean_soc_sigma=_mean(sigma, hours),
        capacity_ah=None if health.soh is None else health.capacity_ah,
        capacity_sigma_ah=health.capacity_sigma_ah,
        soh=health.soh,
        resistance_ohm=health.resistance_ohm,
        sensor=_sensor(hindsight, fulls, capacity_ah) if discharged >= _LEAST_CYCLED else None,
        dead_band_a=survey.small_currents.dead_band_a(share_at_zero, capacity_ah),
        zero_current_h=last["zero_h"],
        bms=_bms(track),
        cells=survey.cells.result(pipeline),
        use=_use(track, hindsight, health, capacity_ah),
        temperature=Temperature(**vars(seen)) if math.isfinite(seen.lowest_c) else None,
        notes=list(dict.fromkeys(notes)),
    )
    return findings, track


def _full_charges(hindsight: Hindsight) -> Entries:
    """The last moment at which each had the battery full."""
    ends = hindsight.knots[hindsight.is_anchor]
    return ends[np.flatnonzero(np.diff(ends["full_charges"], append=-1))]


def _between(fulls: Entries, total: str) -> float:
    return float(fulls[total][-1] - fulls[total][0]) if len(fulls) else 0.0


def _mean(values: Floats, hours: Floats) -> float:
    return float(np.average(values, weights=hours if hours.any() else None))


def _sensor(hindsight: Hindsight, fulls: Entries, capacity_ah: float) -> Sensor:
    charged, discharged, watched_h, elapsed_s = (
        _between(fulls, name) for name in ("charged", "discharged", "watched_h", "elapsed_s")
    )
    mean, covariance = hindsight.mean, hindsight.covariance
    to_overcount = np.zeros(len(mean))
    to_overcount[[ASYMMETRY, OFFSET]] = (charged + discharged) / 2, watched_h
    to_overcount /= discharged
    return Sensor(
        charge_in_ah=charged * capacity_ah,
        charge_out_ah=discharged * capacity_ah,
        unwatched_h=max(elapsed_s / 3600 - watched_h, 0.0),
        overcount=float(to_overcount @ mean),
        overcount_sigma=math.sqrt(to_overcount @ covariance @ to_overcount),
        gain_asymmetry=mean[ASYMMETRY],
        gain_asymmetry_sigma=math.sqrt(covariance[ASYMMETRY, ASYMMETRY]),
        offset_a=mean[OFFSET] * capacity_ah,
        offset_sigma_a=math.sqrt(covariance[OFFSET, OFFSET]) * capacity_ah,
    )


def _bms(track: Track) -> Bms | None:
    has_bms = np.isfinite(track.bms_soc)
    if not has_bms.any():
        return None
    elapsed_s, hours, soc, sigma, bms_soc = (column[has_bms] for column in track[:5])
    ends = elapsed_s.searchsorted(track.fulls_s).tolist()
    misses = []
    for first, end in zip([0, *ends], ends, strict=False):
        if first == end or soc[first:end].min() > FULL_SOC:
            continue
        # At the top, the BMS has reset itself or stopped counting, and hides how far off it was.
        deepest = first + int(soc[first:end].argmin())
        row = deepest + int(max(np.flatnonzero(bms_soc[deepest:end] < _BMS_TOP_SOC), default=0))
        misses.append(BmsMiss(elapsed_s=elapsed_s[row], bms_soc=bms_soc[row], soc=soc[row]))
    error = _mean(np.abs(bms_soc - soc), hours)
    return Bms(mean_error=error, mean_sigma=_mean(sigma, hours), before_full=misses)


def _use(track: Track, hindsight: Hindsight, health: Health, capacity_ah: float) -> Use:
    knots, is_known = hindsight.knots, track.sigma <= _KNOWN_SIGMA
    full_at_h = [0.0, *knots["watched_h"][knots["is_full"]], knots["watched_h"][-1]]
    return Use(
        energy_in_wh=health.energy_in_wh,
        energy_out_wh=health.energy_out_wh,
        cycles=health.charge_out_ah / capacity_ah,
        lowest_soc=float(track.soc[is_known].min()) if is_known.any() else None,
        full_h=float(track.hours[track.soc >= FULL_SOC].sum()),
        empty_h=float(track.hours[track.soc <= EMPTY_SOC].sum()),
        longest_without_full_h=float(np.diff(full_at_h).max()),
    )

"""From logs to a cell."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from bmsd.cell.interface import Array
from bmsd.cell.parameters import Cell, Coverage
from bmsd.cell.thermal import Thermal
from bmsd.errors import UserError
from bmsd.lab.fit.anchor import anchor
from bmsd.lab.fit.design import OCV_SOC, Shape
from bmsd.lab.fit.heat import fit_thermal, warmed
from bmsd.lab.fit.limits import Limits, infer_limits
from bmsd.lab.fit.problem import Problem, importance_s, is_dynamic
from bmsd.lab.fit.reconcile import align_slow_tests, guess_temperatures
from bmsd.lab.fit.request import Request
from bmsd.lab.fit.residual import Residual
from bmsd.lab.fit.track import Track, make_track
from bmsd.lab.fit.typical import SELF_DISCHARGE_PER_MONTH, TYPICAL
from bmsd.logs.log import Log

SEARCH_BUDGET, FINAL_BUDGET = 30_000, 200_000
MAX_STEPS = 3_000_000
MIN_SOC_SPAN = 0.1
MAX_ERROR_V = 0.15
DEPLETIONS = (0.0, 0.25, 0.5, 0.75, 1.25, 1.5, 2.0)
HYSTERESIS_SOCS = (0.015, 0.06, 0.12)
WORTHWHILE = 0.01
"""A shape replaces the typical one only if it lowers the squared error by this share."""


@dataclass(frozen=True)
class Fit:
    cell: Cell
    shape: Shape
    tracks: list[Track]
    held_out: list[Residual]
    """One for each track."""
    thermal_is_fitted: bool
    notes: list[str]


def fit_cell(logs: Iterable[Log], request: Request) -> Fit:
    """Fit all logs together. Raises UserError where they cannot make a sound model."""
    capacity_ah = request.capacity_ah
    tracks, limits, notes = _prepare(logs, request)
    typical = TYPICAL[limits.chemistry]

    problem = Problem(tracks, capacity_ah, typical, SEARCH_BUDGET)
    problem.reweigh(problem.solve())
    tracks, aligned = align_slow_tests(problem)
    if aligned:
        problem = Problem(tracks, capacity_ah, typical, SEARCH_BUDGET)
        problem.reweigh(problem.solve())
    shape = _search_shape(problem)

    problem = Problem(tracks, capacity_ah, typical, FINAL_BUDGET)
    problem.reshape(shape)
    problem.reweigh(problem.solve())
    parameters = problem.solve()
    held_out = problem.held_out()
    _check_sound(held_out, limits, float(np.interp(0.8, OCV_SOC, parameters[problem.layout.ocv])))

    thermal = fit_thermal(
        [
            run
            for run, track in zip(held_out, tracks, strict=True)
            if track.felt_the_cell and is_dynamic(track, capacity_ah)
        ]
    )
    ocv, resistance = problem.layout.tables(parameters, shape, capacity_ah)
    cell = Cell(
        name=request.name,
        chemistry=limits.chemistry,
        capacity_ah=capacity_ah,
        min_v=limits.min_v,
        max_v=limits.max_v,
        self_discharge_per_month=SELF_DISCHARGE_PER_MONTH,
        coverage=_coverage(tracks, capacity_ah),
        thermal=thermal or Thermal.typical(capacity_ah),
        ocv=ocv,
        resistance=resistance,
    )
    return Fit(cell, shape, tracks, held_out, thermal is not None, notes + aligned)


def _prepare(logs: Iterable[Log], request: Request) -> tuple[list[Track], Limits, list[str]]:
    capacity_ah = request.capacity_ah
    counted = _tracks(logs, request)
    span = max(float(np.ptp(track.soc)) for track in counted)
    if span < MIN_SOC_SPAN:
        raise UserError(
            f"no log moves more than {span * capacity_ah:.3g} Ah, under {MIN_SOC_SPAN:.0%} of the "
            f"{capacity_ah:g} Ah given; record a deeper discharge, or check --capacity-ah "
            "(Ah of one cell, not mAh) and --current-unit"
        )
    limits = infer_limits(counted, capacity_ah)
    limits = limits._replace(
        min_v=request.min_v or limits.min_v, max_v=request.max_v or limits.max_v
    )
    if limits.min_v >= limits.max_v:
        raise UserError(
            f"the limits {limits.min_v:g} and {limits.max_v:g} V are in the wrong order; "
            "check --min-v and --max-v"
        )
    counted, notes = guess_temperatures(counted, capacity_ah)
    tracks = []
    for track in counted:
        parts, remarks = anchor(track, capacity_ah, limits, request.soc0)
        tracks += [part for part in parts if part.used.any()]
        notes += [f"{track.name}: {remark}" for remark in remarks]
    known = [track for track in tracks if importance_s(track, capacity_ah).sum() > 60]
    if not known or max(np.ptp(track.soc) for track in known) < MIN_SOC_SPAN:
        raise UserError(
            f"gaps leave no stretch that moves {MIN_SOC_SPAN:.0%} of the capacity from or to a "
            "full charge; record one without a break"
        )
    return tracks, limits, notes


def _tracks(logs: Iterable[Log], request: Request) -> list[Track]:
    """Only one log at a time is held at its full rate."""
    tracks: list[Track] = []
    for log in logs:
        given_c = request.temperature_of(log.name)
        track = make_track(log, request.capacity_ah, request.series, request.parallel, given_c)
        is_air = log.temperature_kind == "ambient"
        tracks.append(warmed(track, request.capacity_ah) if is_air else track)
        if sum(len(track.soc) for track in tracks) > MAX_STEPS:
            raise UserError(
                f"{log.name}: brings the logs past {MAX_STEPS:,} steps of a second or more; "
                "use fewer or shorter logs"
            )
    return tracks


def _search_shape(problem: Problem) -> Shape:
    def misfit(shape: Shape) -> float:
        problem.reshape(shape)
        return problem.misfit(problem.solve())

    def best(usual: Shape, others: list[Shape]) -> Shape:
        return min([(misfit(usual) - WORTHWHILE, usual), *((misfit(s), s) for s in others)])[1]

    shape = best(Shape(), [Shape(depletion=depletion) for depletion in DEPLETIONS])
    return best(shape, [shape._replace(hysteresis_soc=soc) for soc in HYSTERESIS_SOCS])


def _check_sound(held_out: Sequence[Residual], limits: Limits, ocv_at_80_v: float) -> None:
    if limits.chemistry == "lfp" and not 3.25 < ocv_at_80_v < 3.39:
        raise UserError(
            f"the logs stay below 3.75 V but lack LFP's plateau (the OCV at 80% comes out at "
            f"{ocv_at_80_v:.2f} V), so they cannot hold a full cell; record from a full charge, "
            "and check --series"
        )
    for run in held_out:
        if (error_v := np.median(np.abs(run.error_v[run.used]))) > MAX_ERROR_V:
            raise UserError(
                f"{run.name}: the model misses this log by {error_v * 1000:.0f} mV; check that all "
                "logs are of one kind of cell, and --positive-current"
            )


def _coverage(tracks: Sequence[Track], capacity_ah: float) -> Coverage:
    def extent(values_of: Callable[[Track], Array], digits: int) -> tuple[float, float]:
        values = np.concatenate([values_of(track) for track in tracks])
        return round(float(values.min()), digits) + 0.0, round(float(values.max()), digits) + 0.0

    return Coverage(
        soc=extent(lambda track: track.soc.clip(0, 1), 2),
        temperature_c=extent(lambda track: track.temperature_c, 0),
        c_rate=extent(lambda track: track.current_a / capacity_ah, 2),
    )

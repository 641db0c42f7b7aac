"""From logs to a cell."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bmsd.cell.parameters import Cell, Chemistry, Coverage, Ocv
from bmsd.cell.thermal import Thermal
from bmsd.errors import UserError
from bmsd.lab.fit.regression.design import Model
from bmsd.lab.fit.regression.heat import fit_thermal
from bmsd.lab.fit.regression.problem import Problem
from bmsd.lab.fit.regression.refine import refine
from bmsd.lab.fit.regression.residual import Residual
from bmsd.lab.fit.request import Request
from bmsd.lab.fit.tracks.miscount import match_depths
from bmsd.lab.fit.tracks.prepare import prepare
from bmsd.lab.fit.tracks.track import Track, holds_a_charge, is_dynamic
from bmsd.lab.fit.typical import SELF_DISCHARGE_PER_MONTH, TYPICAL
from bmsd.lab.fit.uncertainty.coverage import find_coverage
from bmsd.lab.fit.uncertainty.doubt import with_doubt
from bmsd.lab.fit.uncertainty.noise import learn_noise
from bmsd.logs.log import Log

SEARCH_BUDGET, FINAL_BUDGET = 30_000, 200_000
MAX_ERROR_V = 0.15
MIN_NMC_SLOPE_V = 0.15
MISCOUNT_WORTH_A_NOTE, CAPACITY_WORTH_A_NOTE = 0.025, 0.07


@dataclass(frozen=True)
class Fit:
    cell: Cell
    model: Model
    tracks: list[Track]
    held_out: list[Residual]
    """One for each track."""
    notes: list[str]


def fit_cell(logs: Iterable[Log], request: Request) -> Fit:
    """Fit all logs together. Raises UserError where they cannot make a sound model."""
    capacity_ah = request.capacity_ah
    counted, limits, notes = prepare(logs, request)
    typical = TYPICAL[limits.chemistry].charged_to(limits.max_v)

    tracks = match_depths(counted, capacity_ah, typical.empty_v)
    rough, tracks = refine(Problem(tracks, capacity_ah, typical, typical.shape, SEARCH_BUDGET))

    problem = Problem(tracks, capacity_ah, typical, rough.shape, FINAL_BUDGET)
    for _ in range(2):
        problem.reweigh(problem.solve())
    problem.admit_instant_hysteresis()
    held_out = problem.held_out()
    model = problem.solve()
    ocv, coverage = model.ocv(), find_coverage(tracks, capacity_ah)
    _check_errors(held_out)
    _check_curve(ocv, limits.chemistry, coverage)

    thermal = fit_thermal(
        [
            run
            for run, track in zip(held_out, tracks, strict=True)
            if track.felt_the_cell and is_dynamic(track, capacity_ah)
        ]
    )
    cell = Cell(
        name=request.name,
        chemistry=limits.chemistry,
        capacity_ah=capacity_ah,
        min_v=limits.min_v,
        max_v=limits.max_v,
        self_discharge_per_month=SELF_DISCHARGE_PER_MONTH,
        coverage=coverage,
        thermal=thermal or Thermal.typical(capacity_ah),
        ocv=ocv,
        resistance=model.resistance(capacity_ah),
    )
    noise = with_doubt(learn_noise(cell, held_out), problem, model)
    notes += _count_notes(counted, tracks, model.layout.depth, capacity_ah)
    if not holds_a_charge(tracks):
        notes.append("no log holds a long charge; add one, or SOC may be points off while charging")
    if thermal is None:
        notes.append("the logs show too little warming for a thermal model; took a typical one")
    return Fit(cell.model_copy(update={"noise": noise}), model, tracks, held_out, notes)


def _count_notes(
    counted: Sequence[Track], corrected: Sequence[Track], depth: float, capacity_ah: float
) -> Iterator[str]:
    for old, new in zip(counted, corrected, strict=True):
        if (most := np.abs(new.soc - old.soc).max()) > MISCOUNT_WORTH_A_NOTE:
            yield (
                f"{old.name}: its count disagrees with the voltages; moved its SOC by up to "
                f"{100 * most:.0f} points"
            )
    if abs(depth - 1) > CAPACITY_WORTH_A_NOTE:
        held_ah = depth * capacity_ah
        yield (
            f"the logs draw {held_ah:.3g} Ah between full and empty, so the cell is empty at SOC "
            f"{1 - depth:.0%}; for 0% to mean empty, give --capacity-ah {held_ah:.3g}"
        )


def _check_curve(ocv: Ocv, chemistry: Chemistry, coverage: Coverage) -> None:
    ocv_at_80_v, low_v, high_v = np.interp([0.8, *coverage.soc], ocv.soc, ocv.voltage_v)
    if chemistry == "nmc" and high_v - low_v < MIN_NMC_SLOPE_V * np.ptp(coverage.soc):
        raise UserError(
            f"the voltage at rest moves by only {high_v - low_v:.2f} V over the logs; check that "
            "it is the battery's own (--voltage-column), and --positive-current"
        )
    if chemistry == "lfp" and not 3.25 < ocv_at_80_v < 3.39:
        raise UserError(
            f"the logs stay below 3.75 V but lack LFP's plateau (the OCV at 80% comes out at "
            f"{ocv_at_80_v:.2f} V), so they cannot hold a full cell; record from a full charge, "
            "and check --series"
        )


def _check_errors(held_out: Sequence[Residual]) -> None:
    for run in held_out:
        if (error_v := np.median(np.abs(run.error_v[run.used]))) > MAX_ERROR_V:
            raise UserError(
                f"{run.name}: the model misses this log by {error_v * 1000:.0f} mV; check that all "
                "logs are of one kind of cell, and --positive-current"
            )

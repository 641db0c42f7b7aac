"""The accuracy suite: every scenario on every test recording."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from bmsd.bench.definitions import Campaign, Trial, find_logs, load_campaign, load_scenarios
from bmsd.bench.parallel import map_jobs
from bmsd.bench.scenarios import Recording, Score, load_recording, pool, run_trial, score
from bmsd.bench.suite import Options, Table
from bmsd.cell.file import builtin_names, load_cell
from bmsd.cell.parameters import Cell
from bmsd.errors import UserError
from bmsd.filters.registry import DEFAULT_FILTER
from bmsd.lab.fit.datasets import build_preset, fit_dataset
from bmsd.pipeline.estimator import Estimation

FILTERS = (DEFAULT_FILTER, "ekf", "coulomb")
PANASONIC, A123 = "panasonic-18650pf", "a123-18650"
OTHERS = ("panasonic-18650pf-charge", "a123-26650", "inr18650-20r")
ROOM = "25 °C"
HONESTY_SCENARIOS = "ABC"
PERIODS_S = (0.1, 1.0, 10.0)
NOT_RUN = "–"


class Job(NamedTuple):
    campaign: str
    group: str
    scenario: str
    filter: str
    cell: Cell
    recording: Recording
    trial: Trial


@dataclass(frozen=True)
class Row:
    """Some groups of one campaign, scored together."""

    title: str
    campaign: str
    groups: list[str]


class Results:
    def __init__(self, jobs: list[Job], title: str) -> None:
        self._scores: dict[tuple[str, ...], list[Score]] = defaultdict(list)
        for job, result in zip(jobs, map_jobs(_run_job, jobs, title), strict=True):
            if result is not None:
                self._scores[job.campaign, job.group, job.scenario, job.filter].append(result)

    def of(self, row: Row, scenarios: str, name: str) -> Score | None:
        keys = [(row.campaign, group, each, name) for group in row.groups for each in scenarios]
        scores = [result for key in keys for result in self._scores[key]]
        return pool(scores) if scores else None

    def error(self, row: Row, scenario: str, name: str) -> str:
        result = self.of(row, scenario, name)
        return f"{result.error:.2f} ({result.worst_run:.2f})" if result else NOT_RUN

    def honesty(self, row: Row, scenarios: str, name: str) -> list[str]:
        result = self.of(row, scenarios, name)
        if result is None:
            return [NOT_RUN] * 3
        boots = self.of(row, "B", name)
        in_boots = f"{boots.coverage:.0%}" if boots else NOT_RUN
        return [f"{result.coverage:.0%}", in_boots, f"{result.sigma / result.error:.1f}"]


def run(options: Options) -> list[Table]:
    filters = options.filters or FILTERS
    scenarios = "ABCD" if options.quick else "".join(load_scenarios())
    jobs = [job for name in (PANASONIC, A123) for job in _jobs(name, scenarios, filters, options)]
    results = Results(jobs, "Scenarios")
    summary = _scenario_table(results, _summary_rows(options.quick), scenarios, filters)
    if options.quick:
        return [summary]
    return [
        summary,
        _temperature_table(results, scenarios, filters[0]),
        _others_table(filters, options),
        _rates_table(filters[0], options.data_dir),
    ]


def _run_job(job: Job) -> Score | None:
    """None where the filter cannot run on this cell, as a network cannot on a preset."""
    try:
        return score([run_trial(Estimation.named(job.filter), job.cell, job.recording, job.trial)])
    except UserError:
        return None


def _model(campaign: Campaign, data_dir: Path) -> Cell:
    if campaign.cell in builtin_names():
        return load_cell(campaign.cell)
    return fit_dataset(campaign.cell, data_dir).cell


def _jobs(name: str, letters: str, filters: tuple[str, ...], options: Options) -> list[Job]:
    """Quick runs take the first recording at room temperature, and each scenario's first trial."""
    campaign, data_dir = load_campaign(name), options.data_dir
    some = slice(1 if options.quick else None)
    paths = [
        (group, path)
        for group in campaign.group
        if group.title == ROOM or not options.quick
        for path in find_logs(data_dir, group.logs)[some]
    ]
    scenarios = load_scenarios()
    trials = [(letter, trial) for letter in letters for trial in scenarios[letter].trials[some]]
    cell = preset = _model(campaign, data_dir)
    if any(trial.preset for _, trial in trials):
        preset = build_preset(cell.chemistry, data_dir, without=campaign.cell)
        preset = preset.resized(campaign.capacity_ah)
    jobs = []
    for group, path in paths:
        recording = load_recording(
            path, campaign.capacity_ah, ends_full=group.ends_full, temperature_c=group.temperature_c
        )
        jobs += [
            Job(name, group.title, letter, each, preset if trial.preset else cell, recording, trial)
            for letter, trial in trials
            for each in filters
        ]
    return jobs


def _rows(name: str) -> list[Row]:
    campaign = load_campaign(name)
    titles = [group.title for group in campaign.group]
    return [Row(f"{campaign.title}, {title}", name, [title]) for title in titles]


def _summary_rows(quick: bool) -> list[Row]:
    rows = [row for name in (PANASONIC, A123) for row in _rows(name) if row.groups == [ROOM]]
    if quick:
        return rows
    panasonic, a123 = load_campaign(PANASONIC), load_campaign(A123)
    cold = [group.title for group in panasonic.group if group.title != ROOM]
    return [
        rows[0],
        Row(f"{panasonic.title}, 10 to −20 °C", PANASONIC, cold),
        Row(f"{a123.title}, 0 to 50 °C", A123, [group.title for group in a123.group]),
    ]


def _scenario_table(
    results: Results, rows: list[Row], scenarios: str, filters: tuple[str, ...]
) -> Table:
    return Table(
        "accuracy",
        "Mean SOC error in points (worst run); the band's honesty over A to C",
        ["Cell", "Filter", *scenarios, "In 2σ", "In 2σ, B", "σ / error"],
        [
            [
                row.title if name == filters[0] else "",
                f"`{name}`",
                *(results.error(row, scenario, name) for scenario in scenarios),
                *results.honesty(row, HONESTY_SCENARIOS, name),
            ]
            for row in rows
            for name in filters
        ],
    )


def _temperature_table(results: Results, scenarios: str, name: str) -> Table:
    each = _scenario_table(results, [*_rows(PANASONIC), *_rows(A123)], scenarios, (name,))
    columns, *rows = ([row[0], *row[2:]] for row in [each.columns, *each.rows])
    return Table("accuracy-temperatures", f"`{name}` at each temperature", columns, rows)


def _others_table(filters: tuple[str, ...], options: Options) -> Table:
    jobs = [job for name in OTHERS for job in _jobs(name, "A", filters, options)]
    results = Results(jobs, "Other recordings")
    return Table(
        "accuracy-others",
        "Scenario A on charges and on other cells: mean SOC error in points (worst run)",
        ["Recordings", *(f"`{name}`" for name in filters), f"`{filters[0]}` within 2σ"],
        [
            [
                row.title,
                *(results.error(row, "A", name) for name in filters),
                results.honesty(row, "A", filters[0])[0],
            ]
            for campaign in OTHERS
            for row in _rows(campaign)
        ],
    )


def _rates_table(name: str, data_dir: Path) -> Table:
    campaign, scenarios = load_campaign(PANASONIC), load_scenarios()
    cell = load_cell(campaign.cell)
    path = find_logs(data_dir, campaign.group[0].logs)[0]
    rates = {f"{1 / period_s:g} Hz": period_s for period_s in PERIODS_S}
    jobs = [
        Job(PANASONIC, rate, letter, name, cell, recording, trial)
        for rate, period_s in rates.items()
        for recording in [load_recording(path, campaign.capacity_ah, period_s=period_s)]
        for letter in HONESTY_SCENARIOS
        for trial in scenarios[letter].trials
    ]
    results = Results(jobs, "Sample rates")
    rows = []
    for rate in rates:
        scores = [
            results.of(Row(rate, PANASONIC, [rate]), each, name) for each in HONESTY_SCENARIOS
        ]
        rows.append([rate, *(f"{s.error:.2f} ± {s.sigma:.2f}" if s else NOT_RUN for s in scores)])
    title = f"`{name}` at three sample rates: mean SOC error ± mean σ, in points"
    return Table("accuracy-rates", title, ["Rate", *HONESTY_SCENARIOS], rows)

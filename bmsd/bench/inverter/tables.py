"""`bmsd bench inverter`: the simulated month, three ways."""

from collections.abc import Callable
from dataclasses import replace

from bmsd.bench.inverter.month import Story, simulate
from bmsd.bench.inverter.scores import Scores, score
from bmsd.bench.parallel import map_jobs
from bmsd.bench.suite import Options, Table

STORIES = {
    "Defaults": Story(seed=1),
    "`soc_target = 0.8`": Story(seed=2, soc_target=0.8),
    "Same, obeying only voltage": Story(seed=3, soc_target=0.8, obeys_charge_current=False),
}
_QUICK_DAYS = 2

_ROWS: dict[str, Callable[[Scores], str]] = {
    "Cells, V": lambda s: f"{s.lowest_cell_v:.2f}–{s.highest_cell_v:.2f}",
    "House cut off, at true SOC": lambda s: _socs(s.cut_off_socs),
    "Full charges asked for, ending at": lambda s: _socs(s.full_socs),
    "100% sent, at": lambda s: _socs(s.sent_full_socs),
    "Hours a day above 90%": lambda s: f"{s.hours_above_90_percent_a_day:.1f}",
    "Charge in frost, Ah": lambda s: f"{s.frost_charge_ah:.1f}",
    "Charge limit's turns, worst hour": lambda s: str(s.most_turns_in_an_hour),
    "Mean SOC error (counter's), points": lambda s: (
        f"{100 * s.mean_error:.1f} ({100 * s.counter_mean_error:.1f})"
    ),
    "Truth within ±2σ": lambda s: f"{s.within_band:.0%}",
}


def run(options: Options) -> list[Table]:
    stories = list(STORIES.values())
    if options.quick:
        stories = [replace(story, days=_QUICK_DAYS) for story in stories]
    if options.filters:
        stories = [replace(story, filter=options.filters[0]) for story in stories]
    scores = map_jobs(_score_story, stories, "Simulating")
    rows = [[label, *map(text, scores)] for label, text in _ROWS.items()]
    title = f"{stories[0].days:g} simulated days with an inverter"
    return [Table("inverter", title, ["Simulated", *STORIES], rows)]


def _score_story(story: Story) -> Scores:
    return score(simulate(story))


def _socs(socs: list[float]) -> str:
    return f"{len(socs)}×, {100 * min(socs):.0f}–{max(socs):.0%}" if socs else "never"

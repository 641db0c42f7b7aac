"""The report as one HTML file, with no script and nothing to fetch."""

import math
from html import escape
from importlib.resources import files

import numpy as np

from bmsd.replay.report import condition, measuring
from bmsd.replay.report.charts import Clock, bar_chart, soc_chart
from bmsd.replay.report.findings import Findings, Track
from bmsd.replay.report.survey import DAY_S, Survey
from bmsd.replay.report.wording import Topic, Verdict, counted, duration, quantity
from bmsd.version import __version__

_OPENING = '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
_MOST_BARS = 60


def topics(survey: Survey, found: Findings) -> dict[str, Topic]:
    battery = survey.pipeline.battery
    all_topics = {
        "soc": measuring.state_of_charge(found),
        "bms": measuring.bms(found),
        "sensor": measuring.current_sensor(found, battery),
        "capacity": condition.capacity(found, battery),
        "cells": condition.cells(found, battery),
        "use": condition.use(found),
        "temperature": condition.temperature(found),
    }
    if battery.series == 1:
        del all_topics["cells"]
    if found.doubt:
        return {key: each._replace(verdict=Verdict.UNKNOWN) for key, each in all_topics.items()}
    return all_topics


def render(survey: Survey, found: Findings, track: Track, names: list[str]) -> str:
    """`names` are those of the logs."""
    clock = Clock(survey.start, survey.since_midnight_s)
    charts = {
        "soc": soc_chart(track, clock),
        "bms": _bms_chart(found, clock),
        "cells": _cells_chart(found),
        "use": _energy_chart(survey, clock),
    }
    shown = topics(survey, found)
    ranked = sorted(shown.items(), key=lambda item: list(Verdict).index(item[1].verdict))
    summary = "".join(
        f'<li>{_badge(topic)}<span><a href="#{key}">{escape(topic.title)}</a>'
        f" {escape(topic.headline)}</span></li>"
        for key, topic in ranked
    )
    sections = [_section(key, topic, charts.get(key, "")) for key, topic in shown.items()]
    warning = f"Do not trust this report: {found.doubt}." if found.doubt else ""
    source = names[0] + (f" and {len(names) - 1} more" if len(names) > 1 else "")
    style = files(__package__).joinpath("report.css").read_text(encoding="utf-8")
    return f"""{_OPENING}
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Battery report: {escape(source)}</title><style>{style}</style></head><body>
<header><h1>Battery report</h1><p>{escape(_subject(survey, found))}</p></header>
{f'<p class="warning">{escape(warning)}</p>' if warning else ""}
<section><h2>In short</h2><ul class="summary">{summary}</ul></section>
{"".join(sections)}
<footer><p>Made by bmsd {__version__} from {counted(found.samples, "reading")} in {escape(source)}.
Each ± is two standard deviations.</p>
<details><summary>How the log was read</summary>{_items(found.notes)}</details></footer>
</body></html>
"""


def _subject(survey: Survey, found: Findings) -> str:
    battery = survey.pipeline.battery
    text = (
        f"{counted(battery.series, 'cell')}{' in series' * (battery.series > 1)},"
        f" {quantity(battery.capacity_ah, 'Ah')} ({battery.cell.name})."
        f" {duration(found.duration_h)}"
    )
    if found.start:
        text += f" from {found.start.day} {found.start:%B %Y}"
    if (missing_h := found.duration_h - found.watched_h) > 0.01 * found.duration_h:
        text += f", with {duration(missing_h)} missing"
    return f"{text}."


def _section(key: str, topic: Topic, chart: str) -> str:
    details = "".join(f"<p>{escape(text)}</p>" for text in topic.details)
    to_do = "<p>There is nothing to do.</p>" if topic.verdict is Verdict.FINE else ""
    if topic.advice:
        to_do = f'<div class="advice"><b>What to do</b>{_items(topic.advice)}</div>'
    return (
        f'<section id="{key}"><h2>{escape(topic.title)} {_badge(topic)}</h2>'
        f'<p class="headline">{escape(topic.headline)}</p>{chart}{details}{to_do}</section>\n'
    )


def _badge(topic: Topic) -> str:
    return f'<span class="badge {topic.verdict.name.lower()}">{topic.verdict.value}</span>'


def _items(texts: list[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>"


def _bms_chart(found: Findings, clock: Clock) -> str:
    if not (found.bms and (misses := found.bms.before_full)):
        return ""
    labels = [clock.day(miss.elapsed_s) for miss in misses]
    errors = [100 * (miss.bms_soc - miss.soc) for miss in misses]
    return bar_chart("Points too high before each full charge", labels, {"": errors})


def _cells_chart(found: Findings) -> str:
    if not (found.cells and (at_full_v := found.cells.at_full_v)):
        return ""
    labels = [str(number + 1) for number in range(len(at_full_v))]
    title = "Each cell at the last full charge, in mV above the middle one"
    return bar_chart(title, labels, {"": [1000 * each_v for each_v in at_full_v]})


def _energy_chart(survey: Survey, clock: Clock) -> str:
    days = max(survey.days_wh) + 1
    if days < 2:
        return ""
    per_bar = 1 if days <= _MOST_BARS else 7 * math.ceil(days / (7 * _MOST_BARS))
    energy_wh = np.zeros((math.ceil(days / per_bar), 2))
    for day, both_wh in survey.days_wh.items():
        energy_wh[day // per_bar] += both_wh
    unit, unit_wh = ("kWh", 1000) if energy_wh.max() >= 2000 else ("Wh", 1)
    labels = [clock.day(bar * per_bar * DAY_S) for bar in range(len(energy_wh))]
    taken, given = (energy_wh.T / unit_wh).tolist()
    period = "day" if per_bar == 1 else f"{per_bar} days"
    return bar_chart(f"{unit} each {period}", labels, {"in": taken, "out": given})

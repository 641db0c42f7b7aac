"""Which columns of a table to read, from its headings and the user's options."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from bmsd.logs.columns.headings import (
    AMBIENT_RANK,
    STEP_CLOCK_RANK,
    UNITS,
    Heading,
    direction,
    read_heading,
    unit_key,
)
from bmsd.logs.formats.recording import BMS_LABELS
from bmsd.logs.log import TemperatureKind
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions

REQUIRED = ("time", "current", "voltage")
MATRIX_ROLES = ("temperature", "sensor", "cell", "bms_state")
_LONGEST_HEADING = 200
_SIGNED_FORMATS = (
    ("time_s", "current_a"),
    ("test time / s", "current / a"),
    ("test_time_second", "current_ampere"),
)


@dataclass(frozen=True)
class Layout:
    headings: list[Heading]
    columns: dict[str, list[int]]
    """The columns of each role. Only those of `MATRIX_ROLES` have several.

    `outflow` is the discharging current, where it has a column apart from the charging current.
    `step_time` is a cycler's step clock, beside the time. `bms_state` are the recorder's columns
    of what the BMS allows.
    """

    def heading(self, role: str) -> Heading:
        return self.headings[self.columns[role][0]]

    @property
    def is_recording(self) -> bool:
        """Written by the recorder, and so to be replayed exactly as it stands."""
        return "version" in self.columns

    @property
    def fixes_sign(self) -> bool:
        """The plain format and the Battery Data Format both say that positive charges."""
        names = (self.heading("time").text.lower(), self.heading("current").text.lower())
        return names in _SIGNED_FORMATS

    @property
    def temperature_kind(self) -> TemperatureKind | None:
        if "temperature" not in self.columns:
            return None
        return "ambient" if self.heading("temperature").rank == AMBIENT_RANK else "cell"

    def describe(self) -> str:
        parts = []
        label = {
            "outflow": "less",
            "cell": "cells",
            "temperature": f"{self.temperature_kind} temperature",
        }
        if self.heading("current").role == "power":
            label["current"] = "current from the power"
        for role in ("time", "current", "outflow", "voltage", "temperature", "cell"):
            names = [quoted(self.headings[index].text) for index in self.columns.get(role, [])]
            if names:
                shown = names if len(names) <= 3 else [names[0], "...", names[-1]]
                parts.append(f"{label.get(role, role)} {' '.join(shown)}")
        return "columns: " + ", ".join(parts)


def read_headings(names: Sequence[object], units: Sequence[object] = ()) -> list[Heading]:
    """The headings of a header row, with the row of units below it, if there is one."""
    headings = [read_heading(str(name)[:_LONGEST_HEADING].lstrip("#~ ")) for name in names]
    for index, unit in enumerate(units[: len(headings)]):
        text = str(unit).strip(" ()[]{}")
        if text and headings[index].text and headings[index].unit not in UNITS:
            with_unit = read_heading(f"{headings[index].text} [{text}]"[:_LONGEST_HEADING])
            headings[index] = with_unit._replace(text=headings[index].text)
    return headings


def is_unit_row(row: Sequence[object]) -> bool:
    texts = [str(cell).strip() for cell in row]
    has_numbers = any(re.match(r"[-+]?\d.|[02-9]", text) for text in texts)
    return not has_numbers and any(unit_key(text) in UNITS for text in texts if text != "1")


def candidates(headings: list[Heading], role: str, options: LogOptions) -> list[int]:
    """The likeliest columns for a role, or the one that the user named."""
    if (wanted := getattr(options, f"{role}_column", None)) is not None:
        return _named(headings, wanted)
    found = [index for index, heading in enumerate(headings) if heading.role == role]
    if role == "current" and not found:
        return candidates(headings, "power", options)
    best = max((headings[index].rank for index in found), default=0)
    return [index for index in found if headings[index].rank == best]


def _named(headings: list[Heading], wanted: str) -> list[int]:
    key = unit_key(wanted)
    for found in (
        [index for index, item in enumerate(headings) if item.text == wanted.strip()],
        [index for index, item in enumerate(headings) if key and unit_key(item.text) == key],
        [index for index, item in enumerate(headings) if key and "".join(item.words) == key],
        [index for index in range(len(headings)) if str(index + 1) == wanted],
    ):
        if found:
            return found[:1]
    return []


def choose_columns(
    headings: list[Heading],
    options: LogOptions,
    notes: Notes,
    line: int | None = None,
    noun: str = "column",
) -> Layout:
    """Give each role its columns. `line` and `noun` word the errors."""
    roles = dict.fromkeys([*REQUIRED, "temperature", "bms_soc", *(item.role for item in headings)])
    columns = {role: candidates(headings, role, options) for role in roles if role}
    columns.pop("power", None)
    columns["time"].sort(key=lambda index: headings[index].unit is None)
    flows = sorted(columns["current"], key=lambda index: direction(headings[index]))
    if [direction(headings[index]) for index in flows] == [-1, 1]:
        columns["outflow"], columns["current"] = flows[:1], flows[1:]
    elif len(flows) == 1 and options.current_column is None and _is_one_way(headings[flows[0]]):
        columns["current"] = []
    if options.temperature_column == "none":
        columns["temperature"] = []
    elif "version" in columns and options.temperature_column is None:
        every = [index for index, item in enumerate(headings) if item.role == "temperature"]
        columns["temperature"], columns["sensor"] = every[:1], every[1:]
    if len(columns.get("cell", [])) == 1 and "version" not in columns:
        only_cell = columns.pop("cell")
        if options.voltage_column is None:
            columns["voltage"] = columns["voltage"] or only_cell
    if len(columns.get("cell", [])) > 1 and options.voltage_column is None:
        # Beside the numbered cells, a "cell voltage" is their mean or one of them.
        columns["voltage"] = [i for i in columns["voltage"] if not _is_of_one_cell(headings[i])]
    for role in (*REQUIRED, "temperature", "bms_soc"):
        wanted, flag = getattr(options, f"{role}_column"), f"--{role.replace('_', '-')}-column"
        optional = role not in REQUIRED or (role == "voltage" and "cell" in columns)
        if not columns[role] and not (optional and wanted in (None, "none")):
            what = f"{role} {noun}" if wanted is None else f"{noun} {quoted(wanted)}"
            raise notes.error(f"no {what} among {_listed(headings)}; name it with {flag}", line)
        if role in ("current", "voltage") and len(columns[role]) > 1:
            rivals = _listed([headings[index] for index in columns[role]])
            if len({headings[index].text for index in columns[role]}) == 1:
                rivals = f"columns {', '.join(str(index + 1) for index in columns[role][:20])}"
            raise notes.error(
                f"{rivals} could each be the {role}; choose with --{role}-column", line
            )
    columns.get("cell", []).sort(key=lambda index: _number(headings[index]))
    if "version" in columns:
        columns |= _recorded_bms(headings)
    elif options.bms_soc_column is None:
        columns["bms_soc"] = _own_soc(headings, headings[columns["current"][0]], notes)
    if headings[columns["time"][0]].rank != STEP_CLOCK_RANK:
        clocks = [index for index, item in enumerate(headings) if item.role == "time"]
        columns["step_time"] = [i for i in clocks if headings[i].rank == STEP_CLOCK_RANK]
    current = headings[columns["current"][0]]
    if options.current_column and (options.power_unit or _reads_as_power(current, options)):
        headings = headings.copy()
        headings[columns["current"][0]] = current._replace(role="power")
    chosen = {role: found if role in MATRIX_ROLES else found[:1] for role, found in columns.items()}
    return Layout(headings, {role: found for role, found in chosen.items() if found})


def _is_one_way(heading: Heading) -> bool:
    return heading.role == "power" and direction(heading) != 0


def _reads_as_power(heading: Heading, options: LogOptions) -> bool:
    quantity = UNITS.get(heading.unit or "", ("", ""))[0]
    by_name = not quantity and heading.role != "current" and "power" in heading.words
    return options.current_unit is None and (quantity == "power" or by_name)


def _is_of_one_cell(heading: Heading) -> bool:
    return "cell" in heading.words and not {"sum", "total"} & set(heading.words)


def _own_soc(headings: list[Heading], current: Heading, notes: Notes) -> list[int]:
    """The SOC of the device that measures the current, else the one likeliest to be a BMS's."""
    found = [index for index, item in enumerate(headings) if item.role == "bms_soc"]
    if any({"soc", "sigma"} <= set(item.words) for item in headings):
        # bmsd's own estimate is among them.
        found = [index for index in found if "bms" in headings[index].words]

    def likeness(index: int) -> tuple[bool, int, int]:
        words = set(headings[index].words)
        return "bms" in words, len(words & set(current.words)), headings[index].rank

    best = max(map(likeness, found), default=None)
    found = [index for index in found if likeness(index) == best]
    if len(found) > 1:
        rivals = _listed([headings[index] for index in found])
        notes.say(f"{rivals} could each be the BMS's SOC, and none is used (--bms-soc-column)")
        return []
    return found


def _recorded_bms(headings: list[Heading]) -> dict[str, list[int]]:
    texts = [heading.text for heading in headings]
    if not set(BMS_LABELS) <= set(texts):
        return {}
    soc, charge, discharge, alarms, *limits = map(texts.index, BMS_LABELS)
    return {"bms_soc": [soc], "bms_state": [charge, discharge, *limits], "bms_alarms": [alarms]}


def _number(heading: Heading) -> list[int]:
    return [int(word) for word in heading.words if word.isdecimal()]


def _listed(headings: list[Heading]) -> str:
    names = [quoted(heading.text) for heading in headings if heading.text]
    return ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")

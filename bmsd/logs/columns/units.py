"""The unit of each column: given by the user, stated in the file, or plain from the values."""

from collections.abc import Iterator
from datetime import datetime, timedelta

import numpy as np

from bmsd.logs.blocks import Block, RawLog, size, take
from bmsd.logs.columns.clock import UNIX_EPOCH, UNIX_YEARS_S
from bmsd.logs.columns.headings import DATE_RANK, UNITS, Heading
from bmsd.logs.columns.layout import Layout
from bmsd.logs.columns.packed_time import PackedTime
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions

# A ratio, since dividing by 1000 gives the very number that a file in volts would hold.
_SCALES: dict[str, dict[str, tuple[float, float]]] = {
    "time": {"s": (1, 1), "ms": (1, 1e3), "us": (1, 1e6), "min": (60, 1), "h": (3600, 1)},
    "current": {"A": (1, 1), "mA": (1, 1e3), "uA": (1, 1e6)},
    "voltage": {"V": (1, 1), "mV": (1, 1e3), "uV": (1, 1e6)},
    "power": {"W": (1, 1), "mW": (1, 1e3), "kW": (1e3, 1)},
    "temperature": {"C": (1, 1), "F": (5, 9), "K": (1, 1)},
    "charge": {"Ah": (1, 1), "mAh": (1, 1e3)},
}
_SCALES["time"] |= {"d": (86400, 1), "ns": (1, 1e9)}
_ZEROS = {"F": 32.0, "K": 273.15}
_QUANTITIES = {
    **dict.fromkeys(("voltage", "cell", "supply"), "voltage"),
    **dict.fromkeys(("temperature", "sensor"), "temperature"),
    **dict.fromkeys(("net", "charged", "discharged"), "charge"),
    **dict.fromkeys(("current", "outflow"), "current"),
}
_SPREADSHEET_YEARS_D = (35_000, 75_000)
_USUAL_PERIODS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600)
"""None is a round number of hours."""
_USUAL_PERIODS_MIN = (1.5, 2, 3, 4, 5, 6, 10, 15, 20, 30, 60)
_SLOWEST_CYCLE_H = 100.0


class Units:
    """Decides the units on a log's first rows, and converts all rows to s, A, V, °C and Ah."""

    def __init__(self, raw: RawLog, head: Block, options: LogOptions, notes: Notes) -> None:
        self._notes, layout = notes, raw.layout
        self.time = TimeUnit(layout, None if raw.time_in_seconds else head, options, notes)
        self._assumed = {"time": self.time.assumed} if self.time.assumed else {}
        self.doubtful = {"time": self.time.unit} if self.time.assumed in ("s", "ms") else {}
        """The assumed units that decide the charge and the pack's voltage, by quantity."""
        self._units: dict[str, list[str]] = {}
        self._quantities = dict(_QUANTITIES)
        if layout.heading("current").role == "power":
            self._quantities["current"] = self._quantities["outflow"] = "power"
        deciding = ("current", "outflow", "voltage" if "voltage" in head else "cell")
        for role in filter(head.__contains__, self._quantities):
            quantity, self._units[role] = self._quantities[role], []
            columns = head[role].reshape(len(head[role]), -1).T
            for index, values in zip(layout.columns[role], columns, strict=True):
                heading = layout.headings[index]
                if not (unit := _stated(heading, quantity, role, options, notes)):
                    unit = self._assume(heading, quantity, values)
                    self.doubtful |= {quantity: unit} if role in deciding else {}
                self._units[role].append(unit)
        if "step_time" in head:
            quantity, unit = UNITS.get(layout.heading("step_time").unit or "", ("", ""))
            self._quantities["step_time"] = "time"
            self._units["step_time"] = [unit if quantity == "time" else self.time.unit]
        self._check_millivolts(head)
        if self._assumed:
            listed = (f"{name} in {unit} (--{name}-unit)" for name, unit in self._assumed.items())
            notes.say(f"units not stated, so assumed: {', '.join(listed)}")

    def convert(self, blocks: Iterator[Block]) -> Iterator[Block]:
        for block in blocks:
            block["time"] = self.time.seconds(block["time"])
            for role, units in self._units.items():
                columns = block[role].reshape(len(block[role]), -1).T
                converted = [
                    _convert(values, self._quantities[role], unit)
                    for values, unit in zip(columns, units, strict=True)
                ]
                block[role] = np.column_stack(converted).reshape(block[role].shape)
            if "outflow" in block:
                block["current"] = np.abs(block["current"]) - np.abs(block.pop("outflow"))
            if self._quantities["current"] == "power":
                voltage_v = block["voltage"] if "voltage" in block else block["cell"].sum(axis=1)
                block["current"] /= np.where(voltage_v > 0, voltage_v, np.inf)
            if np.any(undated := np.isnan(block["time"])):
                lines = block["line"][undated].tolist()
                self._notes.count("rows skipped for an unreadable time", lines)
                block = take(block, ~undated)
            if size(block):
                yield block

    def _check_millivolts(self, head: Block) -> None:
        """With a point between thousands, 3.700 mV would pass, and the currents be mixed up."""
        if self._units.get("voltage") == ["mV"] and 1 < np.median(head["voltage"]) < 100:
            raise self._notes.error(
                f"{np.median(head['voltage']):g} mV is no battery's voltage; give --decimal comma "
                "if a point marks thousands, or else --voltage-unit V"
            )

    def _assume(self, heading: Heading, quantity: str, values: Floats) -> str:
        known = values[np.isfinite(values)]
        if quantity == "charge":
            return "Ah" if self._units.get("current", ["A"]) == ["A"] else "mAh"
        if not len(known):
            return next(iter(_SCALES[quantity]))
        typical, peak = float(np.median(known)), float(np.percentile(np.abs(known), 99))
        if quantity == "voltage":
            unit = "uV" if typical > 1.5e6 else "mV" if typical > 1500 else "V"
        elif quantity == "power":
            unit = "W"
        elif quantity == "temperature":
            unit = "K" if 230 < typical < 350 and np.any(known % 1) else "C"
            if unit == "C" and typical > 60:
                raise _ask(
                    heading, quantity, f"has no unit, and {typical:g} is hot for °C", self._notes
                )
        else:
            unit = "A"
            in_millivolts = self._units.get("voltage") in (["mV"], ["uV"])
            if in_millivolts or peak > 1000 or (peak >= 100 and not np.any(known % 1)):
                raise _ask(
                    heading, quantity, f"has no unit, and {peak:g} may not be in A", self._notes
                )
        self._assumed.setdefault(quantity, unit)
        return unit


class TimeUnit:
    """How a time that is a number becomes seconds, decided on a log's first rows."""

    def __init__(
        self, layout: Layout, head: Block | None, options: LogOptions, notes: Notes
    ) -> None:
        """Without a `head`, the time is in seconds already."""
        self._layout, self._options, self._notes = layout, options, notes
        self._origin = 0.0
        self._packed: PackedTime | None = None
        self.assumed: str | None = None
        self.start: datetime | None = None
        """The date of the first row, where the number holds it."""
        self.unit = "s" if head is None else self._choose(head)

    @property
    def is_packed(self) -> bool:
        return self._packed is not None

    def seconds(self, times: Floats) -> Floats:
        """NaN where packed digits are no time."""
        if self._packed:
            times = self._packed.seconds(times)
        time_s = _convert(times - self._origin, "time", self.unit)
        return time_s.round(3) if self.unit == "d" else time_s

    def _choose(self, head: Block) -> str:
        heading, times = self._layout.heading("time"), head["time"]
        unit = _stated(heading, "time", "time", self._options, self._notes)
        if unit and self._layout.fixes_sign:
            return unit
        if unit is None and (packed := PackedTime.recognise(times)):
            self._packed, self.assumed = packed, f"packed digits, {packed.form}"
            time_s = packed.seconds(times)
            self._origin = float(time_s[np.isfinite(time_s)][0])
            self.start = packed.date(self._origin)
            return "s"
        first, middle = float(times[0]), float(np.median(times))
        steps = np.diff(times)
        step = float(np.median(steps[steps > 0])) if np.any(steps > 0) else 0.0
        for unix_unit in ("s", "ms", "us", "ns"):
            per_second = _SCALES["time"][unix_unit][1]
            if unit in (None, unix_unit) and _within(UNIX_YEARS_S, middle, first, per_second):
                self._origin = first
                self.start = UNIX_EPOCH + timedelta(seconds=first / per_second)
                if unit is None:
                    self.assumed = f"Unix {unix_unit}"
                return unix_unit
        looks_like_days = 0 < step < (0.05 if heading.rank == DATE_RANK else 0.001)
        looks_like_days |= any(abs(step * 1440 / each - 1) < 0.01 for each in _USUAL_PERIODS_MIN)
        if (unit == "d" or (not unit and looks_like_days)) and _within(
            _SPREADSHEET_YEARS_D, middle, first, 1
        ):
            self._origin = first
            self.start = datetime(1899, 12, 30) + timedelta(seconds=round(first * 86400, 3))
            if unit is None:
                self.assumed = "days, as spreadsheets store dates"
            return "d"
        if unit is None:
            unit = self.assumed = self._unit_of_count(heading, head, step)
        return unit

    def _unit_of_count(self, heading: Heading, head: Block, step: float) -> str:
        """Microcontrollers count whole milliseconds, and seldom say so."""
        steps = np.diff(head["time"])
        if 0 < step < 1 and len(even := steps[np.abs(steps - step) < step / 2]) > 10:
            as_hours_s = 3600 * float(even.mean())
            if any(abs(as_hours_s / each - 1) < 0.002 for each in _USUAL_PERIODS_S):
                cause = f"has no unit, and steps of {step:.3g} look like minutes or hours"
                raise _ask(heading, "time", cause, self._notes)
        if step <= 1 or np.any(head["time"] % 1):
            return "s"
        current = head["current"]
        charge = np.cumsum(current[1:] * np.clip(np.diff(head["time"]), 0, 5 * step))
        swing_h = float(np.ptp(charge) / (np.abs(current).max() or 1.0)) / 3600
        is_usual_period = step <= 10 or (step % 15 == 0 and step <= 900)
        if swing_h <= _SLOWEST_CYCLE_H and is_usual_period:
            return "s"
        # In seconds the battery would hold more than its peak current moves in four days.
        if (
            _SLOWEST_CYCLE_H < swing_h < 1000 * _SLOWEST_CYCLE_H
            and not is_usual_period
            and step < 10_000
        ):
            return "ms"
        raise _ask(
            heading, "time", f"has no unit, and steps of {step:g} could be s or ms", self._notes
        )


def unit_flag(quantity: str) -> str:
    return f"--{quantity}-unit {'|'.join(unit for unit in _SCALES[quantity] if unit != 'ns')}"


def _stated(
    heading: Heading, quantity: str, role: str, options: LogOptions, notes: Notes
) -> str | None:
    given: str | None = getattr(options, f"{quantity}_unit", None)
    stated_quantity, unit = UNITS.get(heading.unit or "", ("", None))
    is_main = role in (quantity, "current", "outflow")
    if stated_quantity == quantity and not (is_main and given):
        return unit
    if heading.unit and not given and is_main and role != "time":
        raise _ask(heading, quantity, "has a unit that is not known", notes)
    return given


def _ask(heading: Heading, quantity: str, cause: str, notes: Notes) -> Exception:
    return notes.error(f"{quoted(heading.text)} {cause}; give {unit_flag(quantity)}")


def _within(limits: tuple[float, float], middle: float, first: float, scale: float) -> bool:
    return all(limits[0] < value / scale < limits[1] for value in (middle, first))


def _convert(values: Floats, quantity: str, unit: str) -> Floats:
    times, per = _SCALES[quantity][unit]
    if unit in _ZEROS:
        values = values - _ZEROS[unit]
    return values if times == per else values * times / per

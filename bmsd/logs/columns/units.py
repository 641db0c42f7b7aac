"""The unit of each column: given by the user, stated in the file, or plain from the values."""

from collections.abc import Iterator
from datetime import datetime, timedelta

import numpy as np

from bmsd.logs.blocks import Block, RawLog
from bmsd.logs.columns.clock import UNIX_EPOCH, UNIX_YEARS_S
from bmsd.logs.columns.headings import DATE_RANK, UNITS, Heading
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
_SLOWEST_CYCLE_H = 100.0


class Units:
    """Decides the units on a log's first rows, and converts all rows to s, A, V, °C and Ah."""

    def __init__(self, raw: RawLog, head: Block, options: LogOptions, notes: Notes) -> None:
        self._layout, self._options, self._notes = raw.layout, options, notes
        self._assumed: dict[str, str] = {}
        self._time_origin = 0.0
        self.start: datetime | None = None
        """The date of the first row, where the time is a number that holds it."""
        self._time_unit = "s" if raw.time_in_seconds else self._choose_time_unit(head)
        self._units: dict[str, list[str]] = {}
        self._quantities = dict(_QUANTITIES)
        if raw.layout.heading("current").role == "power":
            self._quantities["current"] = "power"
        for role, quantity in self._quantities.items():
            if role in head:
                columns = head[role].reshape(len(head[role]), -1).T
                headings = [raw.layout.headings[index] for index in raw.layout.columns[role]]
                self._units[role] = [
                    self._stated(heading, quantity, role) or self._assume(heading, quantity, values)
                    for heading, values in zip(headings, columns, strict=True)
                ]
        self._check_millivolts(head)
        if self._assumed:
            listed = (
                f"{name} in {unit}" + f" (--{name}-unit)" * (name != "power")
                for name, unit in self._assumed.items()
            )
            notes.say(f"units not stated, so assumed: {', '.join(listed)}")

    def convert(self, blocks: Iterator[Block]) -> Iterator[Block]:
        for block in blocks:
            block["time"] = _convert(block["time"] - self._time_origin, "time", self._time_unit)
            if self._time_unit == "d":
                block["time"] = block["time"].round(3)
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
            yield block

    def _check_millivolts(self, head: Block) -> None:
        """With a point between thousands, 3.700 mV would pass, and the currents be mixed up."""
        if self._units.get("voltage") == ["mV"] and 1 < np.median(head["voltage"]) < 100:
            raise self._notes.error(
                f"{np.median(head['voltage']):g} mV is no battery's voltage; give --decimal comma "
                "if a point marks thousands, or else --voltage-unit V"
            )

    def _stated(self, heading: Heading, quantity: str, role: str) -> str | None:
        given: str | None = getattr(self._options, f"{quantity}_unit", None)
        stated_quantity, unit = UNITS.get(heading.unit or "", ("", None))
        if stated_quantity == quantity and (role not in (quantity, "outflow") or not given):
            return unit
        if heading.unit and not given and role == quantity != "time":
            raise self._ask(heading, quantity, "has a unit that is not known")
        return given

    def _ask(self, heading: Heading, quantity: str, cause: str) -> Exception:
        choices = "|".join(unit for unit in _SCALES[quantity] if unit != "ns")
        return self._notes.error(
            f"{quoted(heading.text)} {cause}; give --{quantity}-unit {choices}"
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
                raise self._ask(heading, quantity, f"has no unit, and {typical:g} is hot for °C")
        else:
            unit = "A"
            in_millivolts = self._units.get("voltage") in (["mV"], ["uV"])
            if in_millivolts or peak > 1000 or (peak >= 100 and not np.any(known % 1)):
                raise self._ask(heading, quantity, f"has no unit, and {peak:g} may not be in A")
        self._assumed.setdefault(quantity, unit)
        return unit

    def _choose_time_unit(self, head: Block) -> str:
        heading, times = self._layout.heading("time"), head["time"]
        unit = self._stated(heading, "time", "time")
        if unit and self._layout.fixes_sign:
            return unit
        first, middle = float(times[0]), float(np.median(times))
        steps = np.diff(times)
        step = float(np.median(steps[steps > 0])) if np.any(steps > 0) else 0.0
        for unix_unit in ("s", "ms", "us", "ns"):
            per_second = _SCALES["time"][unix_unit][1]
            if unit in (None, unix_unit) and _within(UNIX_YEARS_S, middle, first, per_second):
                self._time_origin = first
                self.start = UNIX_EPOCH + timedelta(seconds=first / per_second)
                if unit is None:
                    self._assumed["time"] = f"Unix {unix_unit}"
                return unix_unit
        looks_like_days = 0 < step < (0.05 if heading.rank == DATE_RANK else 0.001)
        if (unit == "d" or (not unit and looks_like_days)) and _within(
            _SPREADSHEET_YEARS_D, middle, first, 1
        ):
            self._time_origin = first
            self.start = datetime(1899, 12, 30) + timedelta(seconds=round(first * 86400, 3))
            if unit is None:
                self._assumed["time"] = "days, as spreadsheets store dates"
            return "d"
        if unit is None:
            unit = self._assumed["time"] = self._seconds_or_milliseconds(heading, head, step)
        return unit

    def _seconds_or_milliseconds(self, heading: Heading, head: Block, step: float) -> str:
        """Microcontrollers count whole milliseconds, and seldom say so."""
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
        raise self._ask(heading, "time", f"has no unit, and steps of {step:g} could be s or ms")


def _within(limits: tuple[float, float], middle: float, first: float, scale: float) -> bool:
    return all(limits[0] < value / scale < limits[1] for value in (middle, first))


def _convert(values: Floats, quantity: str, unit: str) -> Floats:
    times, per = _SCALES[quantity][unit]
    if unit in _ZEROS:
        values = values - _ZEROS[unit]
    return values if times == per else values * times / per

"""The readings beside the time: cells, direction, temperature, and the BMS's own view."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bmsd.logs.blocks import Block, size
from bmsd.logs.columns.headings import Heading
from bmsd.logs.formats.recording import ALARM_SEPARATOR
from bmsd.logs.log import Floats
from bmsd.logs.notes import Notes, quoted
from bmsd.logs.options import LogOptions
from bmsd.sample import BmsView

# An unplugged sensor reads -127, -273 or the like.
_POSSIBLE_TEMPERATURE_C = (-100.0, 200.0)
_HIGHEST_SOC = 1.1
"""Some counters run a little past full."""
_HIGHEST_CELL_V = 5.0


def with_cells(head: Block, blocks: Iterator[Block], notes: Notes) -> Iterator[Block]:
    """Keep the cell voltages if they add up to the pack's; sum them if it has no column."""
    if "cell" not in head:
        return blocks
    # A BMS logs every input it has, also those with no cell on them.
    present = np.any(head["cell"] > 0, axis=0)
    total_v = head["cell"][:, present].sum(axis=1)
    if "voltage" not in head:
        notes.say("the pack voltage is the sum of the cell voltages")
        return (
            block | {"voltage": block["cell"].sum(axis=1), "cell": block["cell"][:, present]}
            for block in blocks
        )
    if present.any() and np.any(np.abs(total_v - head["voltage"]) <= 0.03 * total_v):
        return (_whole_cells(block, present, notes) for block in blocks)
    notes.say("the cell voltages do not add up to the pack's, and are not used")
    return ({role: block[role] for role in block if role != "cell"} for block in blocks)


def _whole_cells(block: Block, present: NDArray[np.bool_], notes: Notes) -> Block:
    cells_v = block["cell"][:, present]
    partial = np.isnan(cells_v).any(axis=1)
    cells_v[partial] = np.nan
    notes.count("rows without all their cell voltages", block["line"][partial].tolist())
    return block | {"cell": cells_v}


def with_direction(
    head: Block, blocks: Iterator[Block], options: LogOptions, notes: Notes
) -> Iterator[Block]:
    """Some cyclers log the current's size, and its direction in a column of its own."""
    unsigned = "mode" in head and not options.positive_current and np.all(head["current"] >= 0)
    for block in blocks:
        if unsigned and np.any(discharging := (block["mode"] == 1) & (block["current"] > 0)):
            block["current"] = np.where(discharging, -block["current"], block["current"])
            notes.say("the current has no sign: its direction is read from the step's state")
        yield block


def _possible(temperature_c: Floats) -> Floats:
    coldest_c, hottest_c = _POSSIBLE_TEMPERATURE_C
    return np.where(
        (coldest_c < temperature_c) & (temperature_c < hottest_c), temperature_c, np.nan
    )


def with_temperature(head: Block, blocks: Iterator[Block], notes: Notes) -> Iterator[Block]:
    """Hold each sensor's last reading where it has none, and take the mean of the sensors."""
    if "temperature" not in head:
        yield from blocks
        return
    known = np.isfinite(_possible(head["temperature"]))
    present = np.asarray(known.any(axis=0))
    if not present.all():
        notes.say("a temperature column with no possible value at the start is not used")
    if not present.any():
        yield from (
            {role: block[role] for role in block if role != "temperature"} for block in blocks
        )
        return
    last_c = head["temperature"][known.argmax(axis=0), np.arange(len(present))][present]
    for block in blocks:
        sensors_c = _possible(block["temperature"][:, present])
        if np.any(missing := np.isnan(sensors_c)):
            lines = block["line"][missing.any(axis=1)].tolist()
            notes.count("rows without a possible temperature, given the last one", lines)
            source = _last_known(missing)
            sensors_c = np.take_along_axis(np.vstack([last_c, sensors_c]), source, axis=0)
        last_c = sensors_c[-1].copy()
        several = {"sensor": sensors_c} if len(last_c) > 1 else {}
        yield block | several | {"temperature": sensors_c.mean(axis=1)}


def _last_known(missing: NDArray[np.bool_]) -> NDArray[np.intp]:
    """For each cell the last row, from 1, that has a value in its column; 0 before the first."""
    rows = np.where(missing, 0, np.arange(1, len(missing) + 1)[:, None])
    return np.maximum.accumulate(rows, axis=0)


def with_slower_voltage(head: Block, blocks: Iterator[Block], notes: Notes) -> Iterator[Block]:
    """Where only every few rows have a voltage, hold it, so that no current is lost."""
    has_current = np.isfinite(head["current"])
    spacings = np.diff(np.flatnonzero(np.isfinite(head.get("voltage", head["current"]))))
    if len(spacings) < 2 or np.median(spacings) < 2 or has_current.mean() < 0.9:
        yield from blocks
        return
    notes.say("the voltage is logged less often than the current, and holds in between")
    most_rows, last_v, age = 2 * np.median(spacings), math.nan, 0
    for block in blocks:
        source = _last_known(np.isnan(block["voltage"])[:, None])[:, 0]
        ages = np.arange(1, size(block) + 1) - source + age * (source == 0)
        held_v = np.append(last_v, block["voltage"])[source]
        last_v, age = float(held_v[-1]), int(ages[-1])
        yield block | {"voltage": np.where(ages <= most_rows, held_v, np.nan)}


def with_bms_soc(
    head: Block, blocks: Iterator[Block], heading: Heading, is_named: bool, notes: Notes
) -> Iterator[Block]:
    """Make it a fraction. `is_named` says that the user chose the column."""
    known = head["bms_soc"][np.isfinite(head["bms_soc"])]
    voltage_v = head["voltage"] if "voltage" in head else head["cell"].sum(axis=1)
    cause = ""
    if not (is_named or "bms" in heading.text.lower()) and np.median(voltage_v) < _HIGHEST_CELL_V:
        cause = "a single cell has no BMS"
    elif len(known) and np.median(known) > 100 * _HIGHEST_SOC:
        cause = "it is neither a fraction nor in percent"
    if cause:
        notes.say(f"{quoted(heading.text)} is not used: {cause} (--bms-soc-column)")
        yield from ({role: block[role] for role in block if role != "bms_soc"} for block in blocks)
        return
    notes.say(f"{quoted(heading.text)} is taken for the BMS's own SOC (--bms-soc-column)")
    in_percent = heading.unit in ("%", "pct", "percent")
    for block in blocks:
        soc = block["bms_soc"]
        # Higher numbers, such as 255, mark a SOC that is not known.
        in_percent |= bool(np.any((soc > _HIGHEST_SOC) & (soc <= 100)))
        soc = soc / 100 if in_percent else soc
        yield block | {
            "bms_soc": np.where((soc >= 0) & (soc <= _HIGHEST_SOC), soc.clip(0, 1), np.nan)
        }


def recorded_views(block: Block) -> NDArray[np.object_]:
    """Each row's `BmsView`, made anew only where it changes."""
    numbers, alarms = np.column_stack([block["bms_soc"], block["bms_state"]]), block["bms_alarms"]
    same = (numbers[1:] == numbers[:-1]) | (np.isnan(numbers[1:]) & np.isnan(numbers[:-1]))
    changed = np.append(True, ~same.all(axis=1) | (alarms[1:] != alarms[:-1]))
    views = map(_view, numbers[changed].tolist(), alarms[changed])
    return np.asarray(np.fromiter(views, dtype=object)[np.cumsum(changed) - 1])


def _view(numbers: list[float], alarms: str) -> BmsView | None:
    soc, charge, discharge, *limits = (None if math.isnan(value) else value for value in numbers)
    allows = [None if flag is None else bool(flag) for flag in (charge, discharge)]
    names = tuple(filter(None, str(alarms).split(ALARM_SEPARATOR)))
    view = BmsView._make((soc, *allows, names, *limits))
    return None if view == BmsView() else view

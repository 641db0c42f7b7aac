"""A battery's state message as lines for a terminal."""

import math
from collections.abc import Iterator
from typing import Any

Values = dict[str, Any]

# As on the status page: from this band (2σ) on, the SOC is rough and the charge left unknown.
_ROUGH_BAND = 0.1


def headline(state: Values) -> str:
    return f"{_soc(state)}, {_readings(state)}"


def report(battery: Values) -> str:
    condition = {
        "online": "online",
        "waiting": "waiting for its first sample",
        "stale": f"no sample for {_duration(battery['age_s'] or 0.0)}; these figures are old",
    }[battery["status"]]
    rows = list(_rows(battery["state"])) if battery["state"] else []
    if battery["state"] or battery["faults"]:
        rows.append(("faults", ", ".join(battery["faults"]) or "none"))
    lines = [f"  {label:<11}{text}" for label, text in rows]
    return "\n".join([f"{battery['name']}: {condition}", *lines])


def _rows(state: Values) -> Iterator[tuple[str, str]]:
    hint = "" if state["converged"] else "; a full charge narrows this"
    yield "SOC", _soc(state) + hint
    yield "now", f"{_readings(state)}, {state['power_w']:+.0f} W"
    if 2 * state["soc_sigma"] < _ROUGH_BAND:
        yield "left", _left(state["health"])
    if cells_v := state.get("cells", {}).get("voltage_v"):
        low_v, high_v = min(cells_v), max(cells_v)
        yield "cells", f"{low_v:.3f} to {high_v:.3f} V, spread {1000 * (high_v - low_v):.0f} mV"
    if bms := state.get("bms"):
        own_soc = [] if bms["soc"] is None else [f"says {bms['soc']:.0%}"]
        yield "BMS", ", ".join(own_soc + bms["alarms"]) or "no alarm"
    if charger := state.get("charger"):
        yield "charger", f"{charger['phase']}, aiming for {_amount(charger['setpoint_a'])} A"
    if inverter := state.get("inverter"):
        yield "inverter", _inverter(inverter)
    if state["warnings"]:
        yield "warnings", ", ".join(state["warnings"])


def _left(health: Values) -> str:
    text = f"{_amount(health['remaining_ah'])} of {_amount(health['capacity_ah'])} Ah"
    for end in ("empty", "full"):
        if (time_s := health[f"time_to_{end}_s"]) is not None:
            text += f", {end} in {_duration(time_s)}"
    return text


def _inverter(told: Values) -> str:
    def amperes(way: str) -> str:
        cause = told[f"{way}_current_cause"]
        return f"{told[f'{way}_current_a']:.0f} A" + ("" if cause == "user" else f" ({cause})")

    text = (
        f"{told['phase']}: charge {amperes('charge')} to {told['charge_voltage_v']:.1f} V,"
        f" discharge {amperes('discharge')}"
    )
    if told.get("virtual"):
        return f"{text}; not sent, since the bus is virtual"
    return text if told["connected"] else f"{text}; NOT connected"


def _soc(state: Values) -> str:
    """With the ±2σ band. A wide one is cut off by 0 or 100, so it is given by its ends."""
    band = 200 * state["soc_sigma"]
    if band >= 100 * _ROUGH_BAND:
        low, middle, high = (min(max(100 * state["soc"] + x, 0), 100) / 5 for x in (-band, 0, band))
        return f"about {5 * round(middle)}% ({5 * math.floor(low)} to {5 * math.ceil(high)})"
    digits = 1 if band < 2 else 0
    return f"{100 * state['soc']:.{digits}f}% ± {max(band, 0.1):.{digits}f}"


def _readings(state: Values) -> str:
    text = f"{state['voltage_v']:.2f} V, {state['current_a']:+.2f} A"
    return text if state["temperature_c"] is None else f"{text}, {state['temperature_c']:.0f} °C"


def _amount(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}"


def _duration(time_s: float) -> str:
    for unit, unit_s in (("days", 86_400), ("h", 3600), ("min", 60)):
        if time_s >= 2 * unit_s:
            return f"{time_s / unit_s:.0f} {unit}"
    return f"{time_s:.0f} s"

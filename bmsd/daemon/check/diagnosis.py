"""Judges a few seconds of samples: do the sign, the units and the cell count fit the battery?"""

import math
from collections.abc import Iterator, Sequence
from statistics import median
from typing import Literal, NamedTuple

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.cell.model import EscModel
from bmsd.cell.parameters import REFERENCE_C
from bmsd.daemon.check.probe import Heard
from bmsd.daemon.config import Config
from bmsd.sample import Sample

_VOLT_FRACTIONS = {1000: "mV", 100: "hundredths of a volt", 10: "tenths of a volt"}
_HIGHEST_C_RATE = 20.0
# The current must swing this far for the voltage's answer to stand out.
_LEAST_SWING_C_RATE = 0.03
_LEAST_T_VALUE = 5.0
_LEAST_CORRELATION = 0.5
# Wires add resistance, and good cells have less than the model; neither by these factors.
_RESISTANCE_RATIOS = (0.02, 200.0)
_USUAL_SOC = (0.1, 0.97)
# Hysteresis and a small load move a cell this far, which on LFP's plateau leaves the SOC open.
_UNRESTED_V = 0.04
_WIDEST_SOC_GUESS = 0.2
_HOTTEST_ROOM_C = 55.0


class Finding(NamedTuple):
    verdict: Literal["ok", "note", "wrong"]
    text: str


def diagnose(heard: Heard, config: Config) -> list[Finding]:
    samples, battery = heard.samples, config.battery
    if not samples:
        remedy = "check the wiring and [source], or give a slow source more --seconds"
        return [Finding("wrong", f"no sample came; {remedy}")]
    voltage = _voltage(median(sample.voltage_v for sample in samples), battery)
    return [
        voltage,
        *_current(samples, config, knows_voltage=voltage.verdict != "wrong"),
        *_cells(samples[-1], battery),
        *_second_source(samples, config),
        *_temperature(samples, config),
        *_supply(samples[-1], config),
        *(_timing(heard, config.source.stale_after_s) if config.source.live else ()),
    ]


def _voltage(pack_v: float, battery: Battery) -> Finding:
    cell, series = battery.cell, battery.series
    model = EscModel(cell)

    def is_possible(cell_v: float) -> bool:
        return 0.95 * cell.min_v <= cell_v <= 1.03 * cell.max_v

    def rest_soc(count: int, off_v: float = 0.0) -> float:
        return float(model.soc_at(pack_v / count + off_v, REFERENCE_C))

    reading = f"{pack_v:.5g} V is {pack_v / series:.4g} V a cell with series = {series}"
    likely = max(1, round(pack_v / float(model.ocv_v(0.5, REFERENCE_C))))
    if is_possible(pack_v / series):
        least, most = (rest_soc(series, off_v) for off_v in (-_UNRESTED_V, _UNRESTED_V))
        if most - least < _WIDEST_SOC_GUESS:
            reading += f", or a SOC near {rest_soc(series):.0%} if at rest"
        low, high = _USUAL_SOC
        if likely != series and not low < rest_soc(series) < high and low < rest_soc(likely) < high:
            return Finding("note", f"{reading}; if that is not so, series = {likely} fits better")
        return Finding("ok", reading)
    remedies = [
        f"the voltage looks like {unit}: give voltage_v a gain of {1 / factor:g}"
        for factor, unit in _VOLT_FRACTIONS.items()
        if is_possible(pack_v / factor / series)
    ]
    if likely <= 250 and is_possible(pack_v / likely):
        remedies.append(f"it fits {likely} in series: set [battery] series = {likely}")
    if pack_v < 0:
        remedies.append("the voltage leads look swapped")
    remedy = "; or ".join(remedies) or "check the cell, the order of fields and the calibration"
    return Finding("wrong", f"{reading}, outside {cell.min_v:g} to {cell.max_v:g} V; {remedy}")


def _current(samples: Sequence[Sample], config: Config, knows_voltage: bool) -> Iterator[Finding]:
    battery = config.battery
    currents_a = np.array([sample.current_a for sample in samples])
    high_a = float(np.quantile(np.abs(currents_a), 0.9))
    is_too_high = high_a > _HIGHEST_C_RATE * battery.capacity_ah
    if is_too_high:
        yield Finding(
            "wrong",
            f"{high_a:.5g} A is {high_a / battery.capacity_ah:.0f} C; if the current is in mA, give"
            " current_a a gain of 0.001; else check its calibration, capacity_ah and parallel",
        )
    ohm = None
    if np.ptp(currents_a) >= _LEAST_SWING_C_RATE * battery.capacity_ah:
        ohm = _resistance_ohm(currents_a, np.array([sample.voltage_v for sample in samples]))
    if ohm is None:
        usual_a = float(np.median(currents_a))
        state = "charging" if usual_a > 0 else "discharging" if usual_a < 0 else "at rest"
        yield Finding(
            "note",
            f"the sign is untested, for want of a clear step of current: at {usual_a:+.3g} A,"
            f" bmsd takes the battery to be {state}",
        )
        return
    if ohm < 0:
        yield Finding(
            "wrong",
            "the voltage falls as the current rises, so the current's sign looks reversed;"
            f" positive must charge: {_sign_remedy(config)}",
        )
    else:
        yield Finding("ok", "the voltage rises with the current, so the sign is right")
    cell_ohm = float(EscModel(battery.cell).resistance_ohm(0.5, REFERENCE_C, 1.0))
    expected_ohm = cell_ohm * battery.series / battery.parallel
    least, most = _RESISTANCE_RATIOS
    if knows_voltage and not is_too_high and not least < abs(ohm) / expected_ohm < most:
        yield Finding(
            "wrong",
            f"the voltage moves by {1000 * abs(ohm):.3g} mV an ampere, where this pack should move"
            f" by about {1000 * expected_ohm:.3g}; check the current's unit (mA?) and capacity_ah",
        )


def _sign_remedy(config: Config) -> str:
    source = config.source
    if (sign := getattr(source, "sign", None)) is not None:
        return f"set sign = {-sign} in [{'pack.' if config.bank_name else ''}source]"
    if config.source_name == "vedirect":
        return "the shunt is the wrong way round; its BATTERY side belongs on the battery's minus"
    key = "power_w" if getattr(source, "power_w", None) else "current_a"
    if entity := getattr(getattr(source, key, None), "entity", None):
        return f'set {key} = {{ entity = "{entity}", sign = {-getattr(source, key).sign} }}'
    return f"flip sign (1 or -1) for {key}"


def _resistance_ohm(currents_a: np.ndarray, voltages_v: np.ndarray) -> float | None:
    """The slope of voltage over current, from their changes; None where noise could explain it."""
    # Changes over a few samples, as the two channels may be read or smoothed a little apart.
    for lag in (1, 3, 10, 30):
        steps_a, steps_v = np.diff(currents_a[::lag]), np.diff(voltages_v[::lag])
        squares_a, squares_v = float(steps_a @ steps_a), float(steps_v @ steps_v)
        if len(steps_a) < 4 or not 0 < squares_a * squares_v < math.inf:
            continue
        product = float(steps_a @ steps_v)
        explained = (product / squares_a) * (product / squares_v)
        is_significant = explained * (len(steps_a) - 1) > _LEAST_T_VALUE**2 * (1 - explained)
        if is_significant and explained > _LEAST_CORRELATION**2:
            return product / squares_a
    return None


def _cells(sample: Sample, battery: Battery) -> Iterator[Finding]:
    total_v = sum(sample.cell_voltages_v)
    # Half a cell: a missing one must show in a long string too.
    allowed_v = min(0.05, 0.5 / battery.series) * abs(sample.voltage_v)
    if sample.cell_voltages_v and abs(total_v - sample.voltage_v) > allowed_v:
        yield Finding(
            "wrong",
            f"the cells add up to {total_v:.5g} V, but the pack reads {sample.voltage_v:.5g} V;"
            " check their unit, and that each is one cell's voltage, not a tap's",
        )


def _second_source(samples: Sequence[Sample], config: Config) -> Iterator[Finding]:
    if config.source.cells_from and not any(sample.cell_voltages_v for sample in samples):
        remedy = "check it, or give a slow one more --seconds"
        yield Finding("wrong", f"no cell voltages came from [source.cells_from]; {remedy}")


def _temperature(samples: Sequence[Sample], config: Config) -> Iterator[Finding]:
    readings_c = [
        max(sample.temperatures_c, default=sample.temperature_c)
        for sample in samples
        if sample.temperature_c is not None
    ]
    if not readings_c:
        cause = "no temperature: no sensor, a broken one, or a reading that is not in °C"
        charging = config.inverter.settings if config.inverter else config.charger
        if charging and not charging.without_temperature:
            yield Finding("wrong", f"{cause}; charging needs one, or without_temperature = true")
        else:
            assumed = f"{config.estimation.temperature_c:g} °C is assumed ([battery] temperature_c)"
            yield Finding("note", f"{cause}; {assumed}")
    elif (usual_c := median(readings_c)) > _HOTTEST_ROOM_C:
        yield Finding(
            "wrong",
            f"{usual_c:.1f} °C is very hot; if it is in °F, give temperature_c an offset of 32"
            " and a gain of 0.5556",
        )


def _supply(sample: Sample, config: Config) -> Iterator[Finding]:
    charger = config.charger
    if charger is None or sample.supply_v is None:
        return
    if abs(sample.supply_v / charger.supply_v - 1) > charger.supply_tolerance:
        yield Finding(
            "note",
            f"the supply reads {sample.supply_v:.4g} V, but [charger] supply_v is"
            f" {charger.supply_v:g}; if it is switched on, check its calibration",
        )


def _timing(heard: Heard, stale_after_s: float) -> Iterator[Finding]:
    samples, arrivals_s = heard
    waited_s = arrivals_s[-1] - arrivals_s[0]
    if len(samples) < 3 or waited_s < 1:
        return
    pace = (samples[-1].time_s - samples[0].time_s) / waited_s
    if not 0.2 < pace < 5 or sum(sample.after_gap for sample in samples) > len(samples) / 2:
        yield Finding(
            "wrong",
            "the samples' times do not keep step with the clock; check the time stamp's unit"
            " (time_s, time_ms or time_us) and stale_after_s",
        )
    longest_s = float(np.diff(arrivals_s).max())
    if longest_s > stale_after_s:
        yield Finding(
            "wrong",
            f"samples came up to {longest_s:.2g} s apart, so the battery would go offline;"
            " send them more often, or raise [source] stale_after_s",
        )
    else:
        yield Finding("ok", f"{(len(samples) - 1) / waited_s:.3g} samples a second")

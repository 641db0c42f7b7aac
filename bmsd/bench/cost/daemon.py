"""Memory, CPU and latency of the real daemon, on a simulated cell. Linux only."""

import time
import urllib.request
from typing import Any, NamedTuple

import numpy as np

from bmsd.bench.cost.daemon_rig import Rig, running, sample_line
from bmsd.bench.suite import Options, Table
from bmsd.cell.battery import Battery
from bmsd.cell.file import load_cell
from bmsd.demo.broker import HOST, free_port
from bmsd_drivers.simulator.plant import Plant, PlantSettings

CELL = "panasonic-18650pf"
_MONITOR: dict[str, Any] = {"battery": {"cell": CELL}}
_CHARGING = _MONITOR | {"charger": {"supply_v": 12.0, "current_a": 1.45}}
_WARM_UP_S = 10.0
_SCRAPE_SPACING_S = 15


class _Figure(NamedTuple):
    label: str
    value: float
    unit: str = ""
    floor: float | None = None

    def row(self) -> list[str]:
        value, floor = (
            "" if number is None else f"{number:.3g}{self.unit}"
            for number in (self.value, self.floor)
        )
        ratio = f"{self.value / self.floor:.1f}" if self.floor else ""
        return [self.label, value, floor, ratio]


class _Load(NamedTuple):
    cpu_percent: float
    median_ms: float
    slowest_percent_ms: float
    slowness: float
    """The time taken over the time planned."""


def run(options: Options) -> list[Table]:
    duration_s, samples = (5.0, 20_000) if options.quick else (60.0, 1_000_000)
    figures = [
        *_at_ten_hertz(duration_s),
        *_with_everything_on(duration_s),
        *_at_a_kilohertz(duration_s / 2),
        *_over_many_samples(samples),
    ]
    columns = ["Figure", "Measured", "Floor", "Ratio"]
    return [Table("daemon", "The daemon", columns, [figure.row() for figure in figures])]


def _at_ten_hertz(duration_s: float) -> list[_Figure]:
    with running() as rig:
        floor = _charge(rig, 10, duration_s)
    with running(**_CHARGING) as rig:
        load = _charge(rig, 10, duration_s)
        memory_mb = rig.resident_mb()
    tail_ms, floor_tail_ms = load.slowest_percent_ms, floor.slowest_percent_ms
    return [
        _Figure("10 Hz: memory", memory_mb, " MB"),
        _Figure("10 Hz: share of one core", load.cpu_percent, " %", floor.cpu_percent),
        _Figure("10 Hz: sample to PWM write, median", load.median_ms, " ms", floor.median_ms),
        _Figure("10 Hz: the same, 99th percentile", tail_ms, " ms", floor_tail_ms),
    ]


def _with_everything_on(duration_s: float) -> list[_Figure]:
    port = free_port(0)
    with running(**_CHARGING, web={"port": port}, recorder={}, mqtt={"commands": True}) as rig:
        cpu_percent, *_ = _charge(rig, 10, duration_s, web_port=port)
        return [
            _Figure("10 Hz, everything on: memory", rig.resident_mb(), " MB"),
            _Figure("10 Hz, everything on: share of one core", cpu_percent, " %"),
        ]


def _at_a_kilohertz(duration_s: float) -> list[_Figure]:
    with running(**_CHARGING) as rig:
        load = _charge(rig, 1000, duration_s, await_duty=False)
        return [
            _Figure("1,000 Hz: time taken over real time", load.slowness),
            _Figure("1,000 Hz: share of one core", load.cpu_percent, " %"),
            _Figure("1,000 Hz: samples lost", rig.stop_and_count_lost()),
        ]


def _over_many_samples(count: int) -> list[_Figure]:
    """As fast as the daemon takes them; for the second half, the broker is frozen."""
    cycle = b"".join(cycle_lines())
    readings_mb = []
    with running(**_MONITOR) as rig:
        for share in (0.1, 0.5, 1.0):
            if share == 1.0:
                rig.freeze_broker()
            while rig.sent < share * count:
                rig.send(cycle)
            readings_mb.append(rig.resident_mb())
        early_mb, middle_mb, end_mb = readings_mb
        label = f"{count:,} samples"
        return [
            _Figure(f"{label}: memory at half over that at a tenth", middle_mb / early_mb),
            _Figure(f"{label}: the same at the end, broker frozen", end_mb / early_mb),
            _Figure(f"{label}: samples lost", rig.stop_and_count_lost()),
        ]


def cycle_lines() -> list[bytes]:
    """At 10 Hz, a discharge and a charge that end where they began, and so can be repeated."""
    plant = _plant(0.1, load=((0, 2.0), (50, -2.0)), repeat_s=100)
    return [sample_line(plant.step()) for _ in range(1000)]


def _plant(period_s: float, **settings: Any) -> Plant:
    return Plant(Battery(load_cell(CELL)), PlantSettings(period_s=period_s, **settings))


def _charge(
    rig: Rig, rate_hz: int, duration_s: float, web_port: int | None = None, await_duty: bool = True
) -> _Load:
    """Close the loop in real time. The warm-up is not measured."""
    plant, latencies_s = _plant(1 / rate_hz), []
    began_s = measured_from_s = time.monotonic()
    cpu_before_s = 0.0
    warm_up = round(_WARM_UP_S * rate_hz)
    for step in range(warm_up + round(duration_s * rate_hz)):
        line = sample_line(plant.step())
        time.sleep(max(began_s + step / rate_hz - time.monotonic(), 0.0))
        if step == warm_up:
            measured_from_s, cpu_before_s = time.monotonic(), rig.cpu_s()
        latencies_s.append(rig.exchange(line, 1.0 if await_duty else 0.0))
        plant.duty = rig.duty()
        if web_port and step % rate_hz == 0:
            _browse(web_port, with_metrics=step // rate_hz % _SCRAPE_SPACING_S == 0)
    elapsed_s = time.monotonic() - measured_from_s
    if not plant.duty:
        raise RuntimeError(f"the charge at {rate_hz} Hz stopped:\n{rig.log()}")
    return _Load(
        100 * (rig.cpu_s() - cpu_before_s) / elapsed_s,
        1e3 * float(np.median(latencies_s[warm_up:])),
        1e3 * float(np.percentile(latencies_s[warm_up:], 99)),
        elapsed_s / duration_s,
    )


def _browse(port: int, with_metrics: bool) -> None:
    """What an open status page asks for, and Prometheus."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for path in ("api/status", "api/history", *["metrics"] * with_metrics):
        with opener.open(f"http://{HOST}:{port}/{path}") as response:
            response.read()

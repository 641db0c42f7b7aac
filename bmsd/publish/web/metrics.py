"""The board as Prometheus metrics, read at each scrape."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)
from prometheus_client.registry import Collector

from bmsd.publish.board import Board, StepTimes
from bmsd.publish.message import StateMessage

# Input that should have become an estimate and did not, beside the screen's `rejected_*`.
_DROPPED = ("garbled", "incomplete")


class BankCollector(Collector):
    """A metric may be declared only once, so the boards' samples are gathered under each."""

    def __init__(self, boards: Sequence[Board]) -> None:
        self._collectors = [BoardCollector(board) for board in boards]

    def collect(self) -> Iterator[Metric]:
        metrics: dict[str, Metric] = {}
        for collector in self._collectors:
            for metric in collector.collect():
                if metrics.setdefault(metric.name, metric) is not metric:
                    metrics[metric.name].samples += metric.samples
        yield from metrics.values()


class BoardCollector(Collector):
    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Metric]:
        board = self._board
        yield from self._gauges(
            ("online", "1 while usable samples arrive.", board.online),
            ("data_age_seconds", "Since the last usable sample.", board.age_s()),
            ("faults", "Trips that stand.", len(board.control.faults)),
        )
        yield self._labelled("fault", "1 for each trip that stands.", "fault", board.control.faults)
        yield from self._counters(board.counters())
        yield self._step_times(board.step_times)
        if charger := board.control.charger:
            yield from self._gauges(
                ("charger_duty_ratio", "The duty, 0 to 1.", charger.duty),
                ("charger_setpoint_amperes", "The current aimed for.", charger.setpoint_a),
            )
            yield self._labelled("charger_phase", "1 for the phase.", "phase", (charger.phase,))
        # An old reading would be stored as a new one at every scrape.
        if board.online and (state := board.message()):
            yield from self._readings(state)

    def _readings(self, state: StateMessage) -> Iterator[Metric]:
        health = state.health
        yield from self._gauges(
            ("soc_ratio", "State of charge, 0 to 1.", state.soc),
            ("soc_sigma_ratio", "Its standard deviation.", state.soc_sigma),
            ("current_amperes", "Positive charges.", state.current_a),
            ("voltage_volts", "As measured.", state.voltage_v),
            ("predicted_voltage_volts", "What the model expected.", state.predicted_voltage_v),
            ("temperature_celsius", "As measured.", state.temperature_c),
            ("soh_ratio", "Capacity over the configured one.", health.soh),
            ("resistance_ohms", "Series resistance of the pack.", health.resistance_ohm),
            ("current_offset_amperes", "The sensor's learned offset.", health.current_offset_a),
        )
        energies_wh = {"in": health.energy_in_wh, "out": health.energy_out_wh}
        energy = CounterMetricFamily(
            "bmsd_energy_joules", "Measured energy.", labels=["battery", "direction"]
        )
        for direction, energy_wh in energies_wh.items():
            energy.add_metric([self._board.name, direction], 3600 * energy_wh)
        yield energy
        if state.cells:
            socs = GaugeMetricFamily(
                "bmsd_cell_soc_ratio", "State of charge of each cell.", labels=["battery", "cell"]
            )
            for number, soc in enumerate(state.cells.soc, 1):
                socs.add_metric([self._board.name, str(number)], soc)
            yield socs

    def _gauges(self, *rows: tuple[str, str, float | None]) -> Iterator[Metric]:
        for name, description, value in rows:
            if value is not None:
                gauge = GaugeMetricFamily(f"bmsd_{name}", description, labels=["battery"])
                gauge.add_metric([self._board.name], float(value))
                yield gauge

    def _labelled(self, name: str, description: str, label: str, on: tuple[str, ...]) -> Metric:
        gauge = GaugeMetricFamily(f"bmsd_{name}", description, labels=["battery", label])
        for value in on:
            gauge.add_metric([self._board.name, value], 1.0)
        return gauge

    def _counters(self, counts: Mapping[str, int]) -> Iterator[Metric]:
        dropped = sum(n for k, n in counts.items() if k.startswith("rejected_") or k in _DROPPED)
        for name, description, count in (
            ("samples", "Samples that reached the pipeline.", counts.get("samples", 0)),
            ("dropped_samples", "Garbled, incomplete or rejected input.", dropped),
        ):
            counter = CounterMetricFamily(f"bmsd_{name}", description, labels=["battery"])
            counter.add_metric([self._board.name], count)
            yield counter
        events = CounterMetricFamily(
            "bmsd_events", "The counters of the state message.", labels=["battery", "event"]
        )
        for event, count in sorted(counts.items()):
            events.add_metric([self._board.name, event], count)
        yield events

    def _step_times(self, times: StepTimes) -> Metric:
        histogram = HistogramMetricFamily(
            "bmsd_step_seconds", "From a decoded sample to its duty write.", labels=["battery"]
        )
        bounds = [*map(str, times.BOUNDS_S), "+Inf"]
        buckets = list(zip(bounds, itertools.accumulate(times.counts), strict=True))
        histogram.add_metric([self._board.name], buckets, times.total_s)
        return histogram

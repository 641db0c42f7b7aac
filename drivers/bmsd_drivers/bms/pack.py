"""Turns the replies of one BMS into samples, and doubts them. It has no I/O and no clock."""

import logging
from collections import Counter
from collections.abc import Sequence

from bmsd.sample import BmsView, Sample
from bmsd_drivers.bms.dialect import Dialect, Frame, Reading, Replies, Unusable
from bmsd_drivers.channels import COLDEST_C, HOTTEST_C, make_sample

log = logging.getLogger(__name__)

# Outside this range, a sense wire is off.
_LEAST_CELL_V, _MOST_CELL_V = 0.3, 6.0
# The state and the current are read apart, so they may disagree while the current turns.
_CONTRADICTIONS_BEFORE_WARNING = 5


class Pack:
    def __init__(self, what: str, dialect: Dialect, series: int, sign: int) -> None:
        self.what = what
        self.counters: Counter[str] = Counter()
        self._dialect = dialect
        self._series = series
        self._sign = sign
        self._frames: dict[int, dict[int, tuple[bytes, float]]] = {
            command.code: {} for command in dialect.commands
        }
        self._fitted_probes: set[int] = set()
        self._forbade_charge = False
        self._contradictions = 0
        self._warned: set[str] = set()

    def keep(self, command: int, reply: Frame, time_s: float) -> None:
        self._frames[command][reply.part] = reply.body, time_s

    def replies(self, since_s: float) -> Replies:
        """Those that came since then. Settings hold for three of their intervals longer."""
        replies = {}
        for command in self._dialect.commands:
            oldest_s = since_s - 3 * command.every_s
            parts = sorted(self._frames[command.code].items())
            if bodies := [body for _, (body, time_s) in parts if time_s >= oldest_s]:
                replies[command.code] = bodies
        return replies

    def frames_since(self, command: int, since_s: float) -> int:
        return sum(time_s >= since_s for _, time_s in self._frames[command].values())

    def sample(self, replies: Replies, time_s: float) -> Sample | None:
        try:
            reading = self._dialect.read(replies)
        except Unusable as error:
            self.counters["invalid_readings"] += 1
            self.warn(str(error))
            return None
        current_a = self._sign * reading.current_a or 0.0
        self._check_sign(current_a * reading.direction)
        return make_sample(
            time_s,
            current_a,
            reading.voltage_v,
            self._temperatures_c(reading.temperatures_c),
            self._cell_voltages_v(reading),
            bms=self._view(reading.bms),
        )

    def warn(self, cause: str) -> None:
        """Once for each cause."""
        if cause not in self._warned:
            self._warned.add(cause)
            log.warning("%s: %s", self.what, cause)

    def _temperatures_c(self, probes_c: Sequence[float]) -> list[float]:
        """An empty socket is left out; a probe that worked and then fails spoils the reading."""
        self._fitted_probes.update(
            index for index, value in enumerate(probes_c) if COLDEST_C < value < HOTTEST_C
        )
        return [value for index, value in enumerate(probes_c) if index in self._fitted_probes]

    def _cell_voltages_v(self, reading: Reading) -> Sequence[float]:
        cells_v = reading.cell_voltages_v
        if not any(cells_v[self._series :]):
            cells_v = cells_v[: self._series]
        if not all(_LEAST_CELL_V < cell_v < _MOST_CELL_V for cell_v in cells_v):
            self.counters["invalid_readings"] += 1
            self.warn("a cell's voltage is impossible, so the cells are left out; check its wire")
            return ()
        if len(cells_v) not in (0, self._series):
            self.warn(f"the BMS has {len(cells_v)} cells; set [battery] series = {len(cells_v)}")
        return cells_v

    def _view(self, view: BmsView) -> BmsView:
        """A lost reply does not lift a ban on charging."""
        if view.allows_charge is None and self._forbade_charge:
            return view._replace(allows_charge=False)
        self._forbade_charge = view.allows_charge is False
        return view

    def _check_sign(self, agreement: float) -> None:
        if agreement:
            self._contradictions = self._contradictions + 1 if agreement < 0 else 0
        if self._contradictions >= _CONTRADICTIONS_BEFORE_WARNING:
            self.counters["reversed_currents"] += 1
            self.warn(
                "the current contradicts the BMS's own charging state;"
                f" set [source] sign = {-self._sign}"
            )

"""Runs a filter on a pack: scales samples to a cell, and survives gaps, restarts and failures."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

import numpy as np

from bmsd.cell.battery import Battery
from bmsd.cell.interface import Array, Drive
from bmsd.errors import UserError
from bmsd.estimate import Estimate
from bmsd.filters.interface import CONVERGED_SIGMA, GUESS_SIGMA, Filter, FilterSettings, PackFilter
from bmsd.filters.registry import DEFAULT_FILTER, find_filter
from bmsd.health.capacity import CLOSED_LOOP
from bmsd.health.pack import pack_soc
from bmsd.pipeline.thermometer import CellThermometer
from bmsd.sample import Sample
from bmsd.sample_block import SampleBlock
from bmsd.settings import validate
from bmsd.snapshot import Belief

ASSUMED_TEMPERATURE_C = 25.0
# The sample after a gap says what flows now, not what flowed meanwhile.
_STEP_AFTER_GAP_S = 0.01
# Capacities move slowly, and asking the filter for them is not free.
_CAPACITY_REFRESH_S = 60.0
_TOLD_SOC_SIGMA = 0.01
_UNFIT = (ValueError, KeyError, TypeError)


@dataclass(frozen=True)
class Estimation:
    """How to estimate."""

    filter: str
    settings: FilterSettings
    soc0: float | None = None
    temperature_c: float = ASSUMED_TEMPERATURE_C
    """Assumed until a sample brings one."""
    capacity_method: str | None = None
    temperature_is_ambient: bool = False

    def __post_init__(self) -> None:
        if self.capacity_method != CLOSED_LOOP:
            return
        # Here, so that a daemon loads only its own filter.
        from bmsd.filters.kalman.settings import KalmanSettings

        if not isinstance(self.settings, KalmanSettings):
            raise UserError(
                f"the capacity method {CLOSED_LOOP!r} cannot feed the filter {self.filter!r}; "
                "choose one of the papers' Kalman filters, such as 'ekf', or 'end-of-charge'"
            )

    @classmethod
    def named(cls, name: str = DEFAULT_FILTER, soc0: float | None = None, **keys: Any) -> Self:
        return cls(name, validate(find_filter(name), keys), soc0)


class _KnownSoc(NamedTuple):
    """What outlives a filter."""

    socs: Array
    sigma: float


class PackEstimator:
    def __init__(self, battery: Battery, estimation: Estimation) -> None:
        self._battery = battery
        self._cell = battery.cell
        self._estimation = estimation
        self._spare: dict[int, Filter] = {}
        self._thermometer = CellThermometer(
            battery.cell, estimation.temperature_c, estimation.temperature_is_ambient
        )
        self._belief: Belief | None
        self._started: bool
        self._batch: int
        self._earlier: Filter | None
        self._last_cells_v: Array
        self._use_new_filter(batch=1)
        self._known: _KnownSoc | None = None
        self._unseen_s: float | None = None
        self.drive = Drive(0.0, 0.0, estimation.temperature_c)
        """What acted on one cell in the last step."""

    def prepare(self) -> None:
        """Do now what would slow the first step. It changes no result."""
        create, series = self._estimation.settings.create, self._battery.series
        # Each of NumPy's routines is slow at its first call.
        middle_v = (self._cell.min_v + self._cell.max_v) / 2
        with contextlib.suppress(ArithmeticError, ValueError):
            create(self._cell, series).start(self.drive, np.full(series, middle_v), None)
        # Only a sample can tell whether the cells are measured one by one.
        if self._batch < series:
            self._spare = {series: create(self._cell, series)}

    def step(self, sample: Sample, dt_s: float) -> Belief:
        if len(sample.cell_voltages_v) > self._batch:
            self._known, earlier = self._known_soc(), self.filter if self._started else None
            self._use_new_filter(len(sample.cell_voltages_v))
            self._earlier = earlier
        voltages_v = self._cell_voltages_v(sample)
        if dt_s <= 0 or self._unseen_s is not None:
            dt_s = _STEP_AFTER_GAP_S
        current_a = sample.current_a / self._battery.parallel
        temperature_c = self._thermometer.read(sample.temperature_c, current_a, dt_s)
        self.drive = Drive(dt_s, current_a, temperature_c)
        try:
            self._advance(voltages_v, sample.bms.soc if sample.bms else None)
            self._belief = self._read_filter()
        except (ArithmeticError, ValueError):
            self._restart(voltages_v)
            self._belief = self._read_filter(was_reset=True)
        return self._belief

    @property
    def takes_blocks(self) -> bool:
        return isinstance(self.filter, PackFilter) and not self._estimation.temperature_is_ambient

    def run(self, block: SampleBlock, dt_s: Array) -> tuple[Array, Array, Array, Array] | None:
        """`step` for sound samples that follow a step: temperature, SOC, σ and predicted voltage.

        None where the filter failed; the next `step` then starts it again.
        """
        series, cells_v = self._battery.series, block.cell_voltages_v
        if np.isnan(cells_v[0]).all():
            from_mean_v = self._last_cells_v - self._last_cells_v.mean()
            cells_v = block.voltage_v[:, None] / series + from_mean_v
        else:
            self._last_cells_v = cells_v[-1].copy()
        temperatures_c = self._thermometer.read_block(block.temperature_c)
        currents_a = block.current_a / self._battery.parallel
        self.drive = Drive(dt_s.item(-1), currents_a.item(-1), temperatures_c.item(-1))
        with contextlib.suppress(ArithmeticError, ValueError):
            run = cast(PackFilter, self.filter).run
            soc, sigma, predicted_v = track = run(dt_s, currents_a, temperatures_c, cells_v)
            if np.isfinite(track).all():
                return temperatures_c, soc, sigma, predicted_v * series
        self._has_failed = True
        return None

    def skip(self, duration_s: float) -> None:
        """The current before the next sample is unknown for this long."""
        self._unseen_s = (self._unseen_s or 0.0) + duration_s
        self._thermometer.read(None, 0.0, duration_s)

    def set_soc(self, soc: float) -> None:
        known = _KnownSoc(np.array([soc]), _TOLD_SOC_SIGMA)
        self._unseen_s = None
        if self._started:
            self._overrule(known)
            self._belief = self._read_filter()
        else:
            self._known = known

    def set_capacity(self, capacity_ah: float) -> None:
        """Go on from the same estimate, on the model of a cell worn to this capacity."""
        if capacity_ah == self._cell.capacity_ah:
            return
        self._cell, saved = self._battery.cell.worn(capacity_ah), self.save()
        self._use_new_filter(self._batch)
        if saved:
            self.restore(saved)

    def extras(self) -> Mapping[str, Array]:
        return self.filter.extras() if self._started else {}

    def save(self) -> dict[str, Any] | None:
        """None while nothing is known."""
        known = self._known_soc()
        if known is None:
            return None
        return {
            "socs": known.socs.tolist(),
            "soc_sigma": known.sigma,
            "filter": self._estimation.filter,
            "filter_state": self.filter.save() if self._started else None,
        }

    def restore(self, saved: Mapping[str, Any]) -> bool:
        """False where only the SOC carries over, as after a change of filter."""
        known = _KnownSoc(np.array(saved["socs"], dtype=float), float(saved["soc_sigma"]))
        if known.socs.shape not in ((1,), (self._battery.series,)):
            raise ValueError("the number of cells is wrong")
        if not (np.all((known.socs >= 0) & (known.socs <= 1)) and 0 <= known.sigma < math.inf):
            raise ValueError("the SOC is out of range")
        self._use_new_filter(len(known.socs))
        if saved["filter"] == self._estimation.filter and saved["filter_state"] is not None:
            with contextlib.suppress(*_UNFIT):
                self.filter.restore(saved["filter_state"])
                self._started = True
                # The state of an earlier release gives only what it had learned.
                if not np.allclose(self.filter.state[:, 0], known.socs, rtol=0, atol=1e-9):
                    self._overrule(known)
                return True
            self._use_new_filter(len(known.socs))
        self._known = known
        return False

    def _use_new_filter(self, batch: int) -> None:
        spare, self._spare = self._spare.get(batch), {}
        self.filter: Filter = spare or self._estimation.settings.create(self._cell, batch)
        self._earlier = None
        self._batch = batch
        self._started = self._has_failed = False
        self._belief = None
        self._checked_covariance: Array | None = None
        self._last_cells_v = np.zeros(batch)
        self._capacities_ah = np.full(batch, self._battery.cell.capacity_ah)
        self._capacities_age_s = math.inf

    def _cell_voltages_v(self, sample: Sample) -> Array:
        if sample.cell_voltages_v:
            self._last_cells_v = np.array(sample.cell_voltages_v)
            return self._last_cells_v
        mean_v = sample.voltage_v / self._battery.series
        if self._batch == 1:
            return np.array([mean_v])
        # While the cells are silent, they keep their last distances from the mean.
        cells_v: Array = self._last_cells_v - self._last_cells_v.mean() + mean_v
        return cells_v

    def _advance(self, voltages_v: Array, bms_soc: float | None) -> None:
        if self._has_failed:
            raise ValueError("the filter failed within a block")
        unseen_s, self._unseen_s = self._unseen_s, None
        if not self._started:
            known, self._known = self._known, None
            guess = self._estimation.soc0 if known is None else float(known.socs.mean())
            self.filter.start(self.drive._replace(dt_s=0.0), voltages_v, guess)
            self._started = True
            if guess is None and bms_soc is not None and isinstance(self.filter, PackFilter):
                self.filter.suggest_soc(bms_soc)
            if known is None:
                return
            if isinstance(self.filter, PackFilter) and isinstance(self._earlier, PackFilter):
                self.filter.inherit(self._earlier)
            self._earlier = None
            self._overrule(known)
        if unseen_s is not None:
            self.filter.skip(unseen_s)
        self.filter.step(self.drive, voltages_v)

    def _restart(self, voltages_v: Array) -> None:
        guess = None if self._belief is None else self._belief.estimate.soc
        self._use_new_filter(self._batch)
        self.filter.start(self.drive._replace(dt_s=0.0), voltages_v, guess)
        self._started = True

    def _overrule(self, known: _KnownSoc) -> None:
        socs = np.broadcast_to(known.socs, self._batch).copy()
        self.filter.set_soc(socs, min(known.sigma, GUESS_SIGMA))

    def _known_soc(self) -> _KnownSoc | None:
        if not self._started:
            return self._known
        variance = float(self.filter.covariance[:, 0, 0].max())
        return _KnownSoc(self.filter.state[:, 0], math.sqrt(variance))

    def _read_filter(self, was_reset: bool = False) -> Belief:
        """Raises ValueError where the filter has failed."""
        state, covariance = self.filter.state, self.filter.covariance
        predicted_v = sum(self.filter.predicted_voltage_v.tolist())
        # One sum finds a NaN or an infinity anywhere.
        total = predicted_v + (sum(state.tolist()[0]) if self._batch == 1 else state.sum())
        if covariance is not self._checked_covariance:
            total += covariance.sum()
        if not math.isfinite(total):
            raise ValueError("the filter's state is not finite")
        self._checked_covariance = covariance
        names = self.filter.state_names
        if self._batch == 1:
            soc, sigma = state.item(0), math.sqrt(covariance.item(0))
            predicted_v *= self._battery.series
            converged = sigma <= CONVERGED_SIGMA
            estimate = Estimate(soc, sigma, converged, predicted_v, soc, sigma, was_reset)
            return Belief(estimate, names, state[0], covariance[0])

        variances = covariance[:, 0, 0]
        if variances.min() < 0:
            raise ValueError("a variance is negative")
        socs, sigmas = state[:, 0].copy(), np.sqrt(variances)
        pack = pack_soc(socs, sigmas, self._recent_capacities_ah())
        if isinstance(self.filter, PackFilter):
            soc, sigma = self.filter.pack()
            pack = pack._replace(soc=soc, sigma=sigma)
        estimate = Estimate(
            soc=pack.soc,
            soc_sigma=pack.sigma,
            converged=pack.sigma <= CONVERGED_SIGMA,
            predicted_voltage_v=predicted_v,
            fullest_soc=float(socs[pack.fullest_cell]),
            fullest_soc_sigma=float(sigmas[pack.fullest_cell]),
            was_reset=was_reset,
        )
        # Copies, so that a queued snapshot does not keep every cell's matrix alive.
        weakest = pack.weakest_cell
        shown = state[weakest].copy(), covariance[weakest].copy()
        return Belief(estimate, names, *shown, socs, sigmas, weakest)

    def _recent_capacities_ah(self) -> Array:
        self._capacities_age_s += self.drive.dt_s
        if self._capacities_age_s >= _CAPACITY_REFRESH_S:
            self._capacities_age_s = 0.0
            self._capacities_ah = self.filter.extras().get("capacity_ah", self._capacities_ah)
        return self._capacities_ah

"""A 20 A charger on the bank of `bank.py`, through loads, supplies and stalls."""

from typing import NamedTuple

from bmsd.sample import Sample
from tests.charging.bank import CAPACITY_AH, CELLS, Bank
from tests.charging.rig import Trace, battery, estimate, supervisor

CURRENT_A = 20.0
SUPPLY_V = 19.0
PERIOD_S = 0.1
STALE_AFTER_S = 2.5


class Row(NamedTuple):
    time_s: float
    current_a: float
    converter_a: float
    voltage_v: float
    load_a: float
    supply_v: float
    duty: float
    phase: str
    faults: tuple
    warnings: tuple
    is_watched: bool
    """False in a stall."""


def square(low, high, high_s, period_s):
    return lambda time_s: high if time_s % period_s < high_s else low


class Installation:
    def __init__(self, is_measured=False, delay=0, charger=None, period_s=PERIOD_S, **bank):
        keys = {"supply_v": SUPPLY_V, "current_a": CURRENT_A, **(charger or {})}
        self.supervisor = supervisor(battery("lfp", CELLS, CAPACITY_AH), **keys)
        self.bank = Bank(**bank)
        self._is_measured, self._period_s = is_measured, period_s
        self._duties = [0.0] * delay
        self._backlog = []
        self._time_s = self._heard_s = 0.0

    def run(self, seconds, load=0.0, supply=SUPPLY_V, stall=None, bms=None):
        """`load` and `supply` may be functions of the time since this call.

        In a `stall` the samples are "lost", or "buffered" and delivered at its end. In one that is
        "frozen" the host itself stands still, so that not even a duty of 0 is sent.
        """
        trace = Trace()
        for step in range(round(seconds / self._period_s)):
            load_a, supply_v = (
                each(step * self._period_s) if callable(each) else each for each in (load, supply)
            )
            self._step(load_a, supply_v, stall, bms)
            bank, (faults, warnings, status) = self.bank, self.supervisor.control[:3]
            truth = bank.current_a, bank.converter_a, bank.voltage_v, load_a, supply_v
            decision = status.duty, status.phase, faults, warnings
            trace.append(Row(self._time_s, *truth, *decision, is_watched=stall is None))
        return trace

    def settled(self):
        assert self.run(200 * self._period_s)[-1].current_a > 0.95 * CURRENT_A
        return self

    def _step(self, load_a, supply_v, stall, bms):
        self._time_s += self._period_s
        self.bank.advance(self._period_s, supply_v, load_a)
        measured_v = supply_v if self._is_measured else None
        sample = Sample(self._time_s, *self.bank.read(), 25.0, supply_v=measured_v, bms=bms)
        if stall != "lost":
            self._backlog.append(sample)
        if stall != "frozen" and self._time_s - self._heard_s >= STALE_AFTER_S:
            self._duties = [0.0] * len(self._duties)
            self.bank.command(self.supervisor.stale().charger.duty)
            self._heard_s = float("inf")
        if stall is None:
            self._deliver()

    def _deliver(self):
        for sample in self._backlog:
            control = self.supervisor.step(sample, estimate(self.bank.soc), self._time_s)
            self._duties.append(control.charger.duty)
            self.bank.command(self._duties.pop(0))
        self._backlog, self._heard_s = [], self._time_s

"""Which way a log's current is counted: a charging current raises the voltage."""

from collections.abc import Iterator

import numpy as np

from bmsd.logs.blocks import Block
from bmsd.logs.notes import Notes

_CURRENT_STEP = 0.1
"""Of the peak current: smaller changes may be noise."""
_VOLTAGE_STEP = 5e-4
"""Of the voltage: about 2 mV a cell."""
_RUN_ROWS = 5
_FEW_STEPS = 2
_PROVING_STEPS = 8
_PROVING_DRIFT = 0.1
"""Of the voltage."""


class Evidence:
    """How the voltage answered steps of the current, and where it went under a steady one."""

    def __init__(self) -> None:
        self.agreeing = 0
        self.opposing = 0
        self._drift = 0.0
        self._peak_a = 0.0

    def add(self, block: Block) -> None:
        current_a, voltage_v = block["current"], np.abs(block["voltage"])
        if len(current_a) < 2:
            return
        peak_a = float(np.percentile(np.abs(current_a), 99.9, method="higher"))
        self._peak_a = max(self._peak_a, peak_a)
        least_a = _CURRENT_STEP * self._peak_a
        change_a = np.diff(current_a)
        rise = np.diff(voltage_v) / max(float(voltage_v.mean()), 1e-3)
        joined = ~block["gap"][1:]
        stepped = np.abs(change_a) > least_a
        # At a charger's voltage limit the current falls because the voltage has run on up to it.
        earlier = (
            np.convolve(rise * ~stepped, np.ones(_RUN_ROWS + 1))[: len(rise)] - rise * ~stepped
        )
        tapers = (change_a * current_a[:-1] < 0) & (current_a[1:] * current_a[:-1] > 0)
        tapers &= (earlier * rise > 0) & (np.abs(earlier) > _VOLTAGE_STEP)
        answers = (change_a * rise)[joined & stepped & ~tapers & (np.abs(rise) > _VOLTAGE_STEP)]
        self.agreeing += int(np.sum(answers > 0))
        self.opposing += int(np.sum(answers < 0))
        steady = joined & ~stepped & (np.abs(current_a[1:]) > least_a)
        self._drift += float(np.sum((rise * np.sign(current_a[1:]))[steady]))

    @property
    def steps_prove_reversal(self) -> bool:
        return self.opposing >= _PROVING_STEPS and self.opposing >= 9 * self.agreeing

    @property
    def proves_reversal(self) -> bool:
        by_drift = self._drift < -_PROVING_DRIFT and self.opposing >= self.agreeing
        return self.steps_prove_reversal or by_drift

    def leans(self) -> int:
        """1 if positive current seems to charge, -1 if to discharge, 0 if nothing shows."""
        lead = self.agreeing - self.opposing
        steps = self.agreeing + self.opposing
        if self.opposing <= _FEW_STEPS and self._drift > _PROVING_DRIFT / 10:
            return 1
        # Noise splits the steps evenly, give or take the root of their number.
        if lead and (abs(lead) == steps or abs(lead) > max(3 * steps**0.5, 0.2 * steps)):
            return 1 if lead > 0 else -1
        return int(np.sign(self._drift)) if abs(self._drift) > _PROVING_DRIFT / 10 else 0

    def __str__(self) -> str:
        if self.opposing > self.agreeing:
            steps = self.agreeing + self.opposing
            return f"the voltage moves against the current at {self.opposing:,} of {steps:,} steps"
        return "the voltage drifts against the current"


def orient(
    head: Block, blocks: Iterator[Block], given: str | None, fixed: bool, notes: Notes
) -> Iterator[Block]:
    """Make positive current charge. `given` is the user's word; `fixed`, that the format has one.

    The choice is made now, on `head`, and checked against all of `blocks` as they pass.
    """
    first = Evidence()
    first.add(head)
    flip = given == "discharge"
    if given is None and not fixed and first.proves_reversal:
        notes.say(
            f"positive current discharges here, and was reversed: {first} (--positive-current)"
        )
        flip = True
    elif given is None:
        _refuse_reversal(first, fixed, notes, final=True)
    return _checked(blocks, flip, given, fixed, notes)


def _checked(
    blocks: Iterator[Block], flip: bool, given: str | None, fixed: bool, notes: Notes
) -> Iterator[Block]:
    evidence = Evidence()
    for block in blocks:
        if flip:
            block["current"] = 0.0 - block["current"]
        evidence.add(block)
        if given is None:
            _refuse_reversal(evidence, fixed, notes, final=False)
        yield block
    meaning = "discharge" if flip else "charge"
    if evidence.leans() < 0:
        other = "charge" if flip else "discharge"
        notes.say(f"the current's sign looks wrong: {evidence}; try --positive-current {other}")
    elif not (evidence.leans() or given or fixed):
        notes.say(
            f"positive current is taken to {meaning}: the voltage does not show it "
            "(--positive-current)"
        )


def _refuse_reversal(evidence: Evidence, fixed: bool, notes: Notes, final: bool) -> None:
    suspected = final and not fixed and evidence.leans() < 0
    if evidence.steps_prove_reversal or suspected:
        cause = "the current's sign looks reversed"
        if fixed:
            cause = "positive current must charge in this format, but the sign looks reversed"
        raise notes.error(
            f"{cause}: {evidence}; give --positive-current discharge, or --positive-current "
            "charge to keep it"
        )

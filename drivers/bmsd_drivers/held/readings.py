"""The latest value of every reading, and the sample that they make together."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable
from typing import Generic

from bmsd.sample import BmsView, Sample, soc_fraction
from bmsd_drivers.channels import make_sample
from bmsd_drivers.held.keys import CURRENT_KEYS
from bmsd_drivers.held.slots import HeldSlot, is_switch
from bmsd_drivers.joiner import SLOW_AGE, VOLTAGE_AGE, ChannelT

# A sender can die without a word. An unconfirmed current is believed until it has moved this
# share of the capacity: while the voltage goes on changing, while that stands still as well, and
# where the current used to come at a steady pace.
_SHARE_WHILE_VOLTAGE_MOVES = 1.0
_SHARE_WHILE_FROZEN = 0.1
_SHARE_AFTER_STEADY_PACE = 0.01
_LONGEST_FROZEN_S = 86_400.0


class Readings(Generic[ChannelT]):
    """`optional` channels are a preset's guesses: the device may not have them."""

    def __init__(
        self,
        channels: Iterable[tuple[str, ChannelT]],
        stale_after_s: float,
        capacity_ah: float,
        only_fresh: bool = False,
        optional: Collection[ChannelT] = (),
    ) -> None:
        self.stale_after_s = stale_after_s
        self.only_fresh = only_fresh
        self._capacity_as = 3600 * capacity_ah
        ages = {"voltage_v": VOLTAGE_AGE} | dict.fromkeys(CURRENT_KEYS, 1.0)
        self.slots: list[HeldSlot[ChannelT]] = []
        self._by_key: dict[str, list[HeldSlot[ChannelT]]] = defaultdict(list)
        for key, channel in channels:
            max_age_s = ages.get(key, SLOW_AGE) * stale_after_s
            # A BMS's veto must not lapse only because it is old.
            slot = HeldSlot(key, channel, max_age_s, only_fresh and not is_switch(key))
            self.slots.append(slot)
            self._by_key[key].append(slot)
        self._optional = {slot for slot in self.slots if slot.channel in optional}
        self.currents = [slot for slot in self.slots if slot.key in CURRENT_KEYS]
        [self.voltage] = self._by_key["voltage_v"]
        self.cells = self._by_key["cell_voltages_v"]

    def current_a(self, time_s: float) -> float:
        """NaN where it is unknown."""
        current_a = 0.0
        for slot in self.currents:
            value = slot.at(time_s)
            if slot.key.endswith("power_w"):
                voltage_v = self.voltage.at(time_s)
                value = value / voltage_v if voltage_v > 0 else math.nan
            if len(self.currents) > 1:
                value = -abs(value) if slot.key.startswith("discharge") else abs(value)
            current_a += value if self._is_believable(slot, value, time_s) else math.nan
        return current_a if math.isfinite(current_a) else math.nan

    def sample(self, time_s: float) -> Sample | None:
        """None without a current or a voltage; under a charger, also without every cell."""
        current_a, voltage_v = self.current_a(time_s), self.voltage.at(time_s)
        has_cells = any(self._is_expected(slot) for slot in self.cells)
        cells_v = [slot.at(time_s) for slot in self.cells] if has_cells else []
        lacks_a_cell = any(map(math.isnan, cells_v))
        if math.isnan(current_a) or math.isnan(voltage_v) or (lacks_a_cell and self.only_fresh):
            return None
        sensors = filter(self._is_expected, self._by_key["temperature_c"])
        return make_sample(
            time_s,
            current_a,
            voltage_v,
            [slot.at(time_s) for slot in sensors],
            () if lacks_a_cell else cells_v,
            next((slot.at(time_s) for slot in self._by_key["supply_v"]), math.nan),
            bms=self._bms_view(time_s),
        )

    def lacking(self, time_s: float) -> list[HeldSlot[ChannelT]]:
        """Those that should have a value now, and have none."""
        lacking = [s for s in self.slots if self._is_expected(s) and math.isnan(s.at(time_s))]
        is_explained = any(slot in lacking for slot in (*self.currents, self.voltage))
        if not is_explained and math.isnan(self.current_a(time_s)):
            return [*self.currents, *lacking]
        return lacking

    def _is_expected(self, slot: HeldSlot[ChannelT]) -> bool:
        return slot.has_been_valid or slot not in self._optional

    def _is_believable(self, slot: HeldSlot[ChannelT], current_a: float, time_s: float) -> bool:
        age_s = time_s - slot.time_s
        if age_s <= slot.max_age_s:
            return True
        frozen_s = time_s - max(other.time_s for other in (*self.currents, self.voltage))
        share_a_second = abs(current_a) / self._capacity_as
        most = _SHARE_AFTER_STEADY_PACE if slot.kept_a_steady_pace else _SHARE_WHILE_VOLTAGE_MOVES
        return (
            share_a_second * age_s < most
            and share_a_second * frozen_s < _SHARE_WHILE_FROZEN
            and frozen_s < _LONGEST_FROZEN_S
        )

    def _bms_view(self, time_s: float) -> BmsView | None:
        said = {
            slot.key.removeprefix("bms_"): value
            for slot in self.slots
            if slot.key.startswith("bms_") and not math.isnan(value := slot.at(time_s))
        }
        # Under a charger, a permission that is awaited is not given.
        if self.only_fresh and any(map(self._is_expected, self._by_key["bms_allows_charge"])):
            said.setdefault("allows_charge", 0.0)
        if not said:
            return None

        def allows(key: str) -> bool | None:
            return said[key] != 0 if key in said else None

        def limit(key: str) -> float | None:
            return abs(said[key]) if key in said else None

        raised = [key for key, value in said.items() if key.startswith("alarms.") and value >= 1]
        return BmsView(
            soc=soc_fraction(said.get("soc_percent", math.nan), 100),
            allows_charge=allows("allows_charge"),
            allows_discharge=allows("allows_discharge"),
            alarms=tuple(sorted(key.removeprefix("alarms.") for key in raised)),
            charge_voltage_limit_v=limit("charge_voltage_limit_v"),
            charge_current_limit_a=limit("charge_current_limit_a"),
            discharge_current_limit_a=limit("discharge_current_limit_a"),
        )

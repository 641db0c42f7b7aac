"""The charge and discharge currents that the bank can take now. The lowest limit wins."""

import math
from collections.abc import Callable, Iterator
from operator import attrgetter

from bmsd.charging.inverter.levels import Levels
from bmsd.charging.inverter.readings import BankReading, Direction, PackReading
from bmsd.charging.inverter.status import Cause, Limit

TEMPERATURE_HYSTERESIS_K = 2.0
_DISCHARGE_DERATING_K = 5.0
# In the cold, a cell takes this C-rate at the lowest temperature, and 1 C more this far above it.
_COLDEST_C_RATE, _ONE_C_ABOVE_K = 0.05, 15.0
# The model's limit rests on the estimate. A wrong one must neither cut the house off nor keep the
# bank from getting full, so the last of the current is left to the cell voltages.
_LEAST_MODEL_CHARGE_C_RATE, _LEAST_MODEL_DISCHARGE_C_RATE = 0.1, 0.25
# A pack without a rating may carry this many times its part of the bank's limit.
_UNRATED_OVERLOAD = 1.25
# A taper ends here, where an inverter could no longer follow it.
_LEAST_SHARE = 0.005

_PackLimits = Callable[[PackReading, float], Iterator[Limit]]
"""From a pack, and its current when the bank is at its rating, to the currents that it bears."""


def charge_limit(levels: Levels, bank: BankReading, before: Limit | None) -> Limit:
    def of_pack(pack: PackReading, rated_a: float) -> Iterator[Limit]:
        limits = pack.limits
        if not math.isnan(pack.coldest_c):
            yield from _of_charge_temperature(pack, rated_a, before)
        elif not levels.settings.without_temperature:
            yield Limit(0.0, Cause.NO_TEMPERATURE)
        has_stopped = before == (0.0, Cause.HIGH_CELL)
        if pack.highest_cell_v >= (levels.high_cell_v if has_stopped else levels.charge_stop_v):
            yield Limit(0.0, Cause.HIGH_CELL)
        elif pack.highest_cell_v > levels.charge_taper_v:
            span_v = levels.charge_stop_v - levels.charge_taper_v
            # Squared, because a cell's voltage climbs ever faster as it fills.
            share = ((levels.charge_stop_v - pack.highest_cell_v) / span_v) ** 2
            yield Limit(rated_a * share if share > _LEAST_SHARE else 0.0, Cause.HIGH_CELL)
        least_a = _LEAST_MODEL_CHARGE_C_RATE * limits.capacity_ah
        yield Limit(max(pack.charge.model_a, least_a), Cause.MODEL)

    if bank.blind_s is not None:
        return Limit(0.0, Cause.BLIND)
    return _of_bank(bank, levels.settings.max_charge_a, attrgetter("charge"), of_pack)


def discharge_limit(levels: Levels, bank: BankReading, before: Limit | None) -> Limit:
    def of_pack(pack: PackReading, rated_a: float) -> Iterator[Limit]:
        room = (pack.lowest_cell_v - levels.empty_v) / (levels.discharge_taper_v - levels.empty_v)
        if room < 1:
            yield Limit(rated_a * room if room > _LEAST_SHARE else 0.0, Cause.LOW_CELL)
        for room_k, cause in (
            (pack.lasting_coldest_c - levels.settings.min_discharge_temperature_c, Cause.COLD),
            (pack.limits.max_temperature_c - pack.lasting_hottest_c, Cause.HOT),
        ):
            if room_k <= _margin_k(before, cause):
                yield Limit(0.0, cause)
            elif room_k < _DISCHARGE_DERATING_K:
                yield Limit(rated_a * room_k / _DISCHARGE_DERATING_K, cause)
        least_a = _LEAST_MODEL_DISCHARGE_C_RATE * pack.limits.capacity_ah
        yield Limit(max(pack.discharge.model_a, least_a), Cause.MODEL)

    limit = _of_bank(bank, levels.settings.max_discharge_a, attrgetter("discharge"), of_pack)
    if bank.blind_s is not None:
        was_mid_range = all(
            pack.lowest_cell_v + pack.load_correction_v >= levels.mid_range_v
            for pack in bank.packs
            if not pack.discharge.is_blocked
        )
        may_go_on = was_mid_range and bank.blind_s < levels.settings.blind_discharge_s
        return Limit(min(limit.value, (before or limit).value) if may_go_on else 0.0, Cause.BLIND)
    if before and limit.cause == Cause.LOW_CELL == before.cause:
        # A low cell recovers when its load goes, and has no more charge for that.
        return min(limit, before)
    return limit


def _of_charge_temperature(
    pack: PackReading, rated_a: float, before: Limit | None
) -> Iterator[Limit]:
    limits = pack.limits
    above_k = pack.coldest_c - limits.min_charge_temperature_c
    below_k = limits.max_charge_temperature_c - pack.hottest_c
    if above_k <= _margin_k(before, Cause.COLD):
        yield Limit(0.0, Cause.COLD)
    if below_k <= _margin_k(before, Cause.HOT):
        yield Limit(0.0, Cause.HOT)
    c_rate = _COLDEST_C_RATE + (above_k / _ONE_C_ABOVE_K) ** 2
    yield Limit(c_rate * limits.capacity_ah, Cause.COLD)
    if (derating := limits.derating(pack.coldest_c, pack.hottest_c)) < 1:
        yield Limit(rated_a * derating, Cause.COLD if above_k < below_k else Cause.HOT)


def _of_bank(
    bank: BankReading,
    max_a: float,
    direction: Callable[[PackReading], Direction],
    of_pack: _PackLimits,
) -> Limit:
    """The current at which the first pack reaches a limit of its own."""
    packs = [pack for pack in bank.packs if not direction(pack).is_blocked]
    if not packs or any(direction(pack).leaks for pack in bank.packs):
        return Limit(0.0, Cause.BMS)
    available_ah = sum(pack.limits.capacity_ah for pack in packs)
    recent_a = sum(direction(pack).recent_a for pack in packs)
    shares = [
        _share(pack.limits.capacity_ah / available_ah, direction(pack).recent_a, recent_a, max_a)
        for pack in packs
    ]
    limits = [Limit(max_a, Cause.USER)]
    if len(packs) < len(bank.packs) or not bank.is_whole:
        cause = Cause.PACK_BLOCKED if bank.is_whole else Cause.PACK_OFFLINE
        limits = [Limit(max_a * available_ah / bank.installed_ah, cause)]
    for pack, share in zip(packs, shares, strict=True):
        own, part_a = direction(pack), max_a * pack.limits.capacity_ah / bank.installed_ah
        rated_a = own.rated_a or _UNRATED_OVERLOAD * part_a
        limits.append(Limit(rated_a / share, Cause.USER if len(packs) == 1 else Cause.SHARING))
        if own.bms_a is not None:
            limits.append(Limit(own.bms_a / share, Cause.BMS))
    rated_a = min(limits).value
    for pack, share in zip(packs, shares, strict=True):
        limits += [Limit(a / share, cause) for a, cause in of_pack(pack, rated_a * share)]
    return min(limits, key=attrgetter("value"))


def _share(even_share: float, pack_a: float, bank_a: float, max_a: float) -> float:
    """Of the bank's current when that is high. One that takes less now may soon take its part."""
    if pack_a <= even_share * bank_a:
        return even_share
    # At a low current, the packs mostly even out their charge, which says little of a high one.
    return even_share + (pack_a / bank_a - even_share) * math.sqrt(min(bank_a / max_a, 1.0))


def _margin_k(before: Limit | None, cause: Cause) -> float:
    return TEMPERATURE_HYSTERESIS_K if before == (0.0, cause) else 0.0

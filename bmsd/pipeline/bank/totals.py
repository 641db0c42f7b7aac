"""The figures of a bank, from those of its packs."""

from collections.abc import Iterable, Sequence
from statistics import fmean
from typing import NamedTuple

import numpy as np

from bmsd.charging.inverter.status import Extreme, Telemetry
from bmsd.charging.status import Control
from bmsd.estimate import Estimate
from bmsd.filters.interface import CONVERGED_SIGMA
from bmsd.health.report import Health
from bmsd.pipeline.bank.member import Member
from bmsd.sample import Sample
from bmsd.snapshot import Belief

# Below this, a time to empty or full would mostly show the sensors' offsets.
_IDLE_C_RATE = 0.002
_SUMMED = (
    "capacity_ah",
    "capacity_sigma_ah",
    "current_offset_a",
    "current_offset_sigma_a",
    "remaining_ah",
    "remaining_wh",
)


class PackStatus(NamedTuple):
    """None until the pack has been heard; what was last heard while it is offline."""

    name: str
    online: bool
    soc: float | None = None
    soc_sigma: float | None = None
    current_a: float | None = None
    voltage_v: float | None = None
    blocks_charge: bool = False
    blocks_discharge: bool = False


def pack_status(member: Member) -> PackStatus:
    if not member.was_heard:
        return PackStatus(member.name, online=False)
    sample, estimate = member.sample, member.belief.estimate
    return PackStatus(
        member.name,
        member.online,
        estimate.soc,
        estimate.soc_sigma,
        sample.current_a,
        sample.voltage_v,
        member.charge.is_blocked,
        member.discharge.is_blocked,
    )


def bank_sample(online: Sequence[Member], time_s: float) -> Sample:
    samples = [member.sample for member in online]
    # A pack whose switch is open does not show the voltage at the inverter.
    joined = [m for m in online if not (m.charge.is_blocked or m.discharge.is_blocked)] or online
    temperatures_c = [s.temperature_c for s in samples if s.temperature_c is not None]
    return Sample(
        time_s,
        sum(sample.current_a for sample in samples),
        fmean(member.sample.voltage_v for member in joined),
        fmean(temperatures_c) if temperatures_c else None,
    )


def bank_belief(online: Sequence[Member], soc: float, sigma: float) -> Belief:
    estimates = [member.belief.estimate for member in online]
    fullest = max(estimates, key=lambda estimate: estimate.fullest_soc)
    predicted_v = fmean(estimate.predicted_voltage_v for estimate in estimates)
    converged = sigma <= CONVERGED_SIGMA
    estimate = Estimate(
        soc, sigma, converged, predicted_v, fullest.fullest_soc, fullest.fullest_soc_sigma
    )
    return Belief(estimate, ("soc",), np.array([soc]), np.array([[sigma**2]]))


def bank_control(members: Sequence[Member]) -> Control:
    online = [member for member in members if member.online]
    controls = [member.control for member in online]
    warnings = {name for control in controls for name in control.warnings}
    if len(online) < len(members):
        warnings.add("pack_offline")
    faults = {name for control in controls for name in control.faults} if online else {"stale"}
    return Control(tuple(sorted(faults)), tuple(sorted(warnings)))


def bank_health(members: Sequence[Member], counted: Sequence[Member]) -> Health:
    """Of the `counted` packs, but for the totals of charge and energy."""
    healths = [member.health for member in counted]
    values = {name: _sum(getattr(health, name) for health in healths) for name in _SUMMED}
    values |= {name: sum(member.totals[name] for member in members) for name in members[0].totals}
    nominal_ah = sum(member.limits.capacity_ah for member in counted)
    for name in ("soh", "soh_sigma"):
        weighted = _sum(_times(getattr(m.health, name), m.limits.capacity_ah) for m in counted)
        values[name] = _times(weighted, 1 / nominal_ah)
    siemens = _sum(1 / h.resistance_ohm if h.resistance_ohm else None for h in healths)
    values["resistance_ohm"] = 1 / siemens if siemens else None
    # The derivative of the parallel resistance by each pack's.
    values["resistance_sigma_ohm"] = _sum(
        _times(h.resistance_sigma_ohm, (siemens * h.resistance_ohm) ** -2)
        if siemens and h.resistance_ohm
        else None
        for h in healths
    )
    for name, flow in (("max_charge_a", "charge"), ("max_discharge_a", "discharge")):
        open_ = [m.health for m in counted if not getattr(m, flow).is_blocked]
        values[name] = sum(getattr(health, name) for health in open_)

    flow_a = sum(map(_mean_current_a, counted))
    remaining_ah = sum(health.remaining_ah for health in healths)
    room_ah = max(sum(health.capacity_ah for health in healths) - remaining_ah, 0.0)
    idle_a = _IDLE_C_RATE * nominal_ah
    values["time_to_empty_s"] = 3600 * remaining_ah / -flow_a if flow_a < -idle_a else None
    values["time_to_full_s"] = 3600 * room_ah / flow_a if flow_a > idle_a else None
    return healths[0].model_copy(update=values)


def telemetry(members: Sequence[Member], counted: Sequence[Member], sample: Sample) -> Telemetry:
    """While no pack is online, the last readings with no current."""
    cells_v, temperatures_c = [], []
    for member in counted:
        own, place = member.sample, f"P{members.index(member) + 1}"
        cells_v += [Extreme(v, f"{place} C{n}") for n, v in enumerate(own.cell_voltages_v, 1)] or [
            Extreme(own.voltage_v / member.limits.series, place)
        ]
        temperatures_c += [Extreme(c, place) for c in own.temperatures_c if abs(c) < 200] or [
            Extreme(float(member.pipeline.estimator.drive.temperature_c), place)
        ]
    online = [member for member in members if member.online]
    nominal_ah = sum(member.limits.capacity_ah for member in counted)
    learned_ah = sum(member.health.capacity_ah for member in counted)
    temperature_c = sample.temperature_c
    return Telemetry(
        voltage_v=sample.voltage_v,
        current_a=sample.current_a if online else 0.0,
        temperature_c=temperatures_c[0].value if temperature_c is None else temperature_c,
        soh=min(learned_ah / nominal_ah, 1.0),
        installed_ah=sum(member.limits.capacity_ah for member in members),
        online_ah=nominal_ah,
        energy_in_wh=sum(member.totals["energy_in_wh"] for member in members),
        energy_out_wh=sum(member.totals["energy_out_wh"] for member in members),
        lowest_cell_v=min(cells_v),
        highest_cell_v=max(cells_v),
        coldest_c=min(temperatures_c),
        hottest_c=max(temperatures_c),
        packs_online=len(online),
        packs_offline=len(members) - len(online),
        packs_blocking_charge=sum(member.charge.is_blocked for member in online),
        packs_blocking_discharge=sum(member.discharge.is_blocked for member in online),
    )


def _mean_current_a(member: Member) -> float:
    """That which the pack's own times to empty and full rest on."""
    health = member.health
    if health.time_to_empty_s:
        return -3600 * health.remaining_ah / health.time_to_empty_s
    if health.time_to_full_s:
        return 3600 * max(health.capacity_ah - health.remaining_ah, 0.0) / health.time_to_full_s
    return 0.0


def _sum(values: Iterable[float | None]) -> float | None:
    """None unless every pack has the figure."""
    known = list(values)
    return None if None in known else sum(value or 0.0 for value in known)


def _times(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor

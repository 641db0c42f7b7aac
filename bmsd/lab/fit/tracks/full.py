"""Finds where a log shows a full cell."""

import numpy as np

from bmsd.lab.fit.tracks.limits import Limits
from bmsd.lab.fit.tracks.track import Track, lag, unloaded_v
from bmsd.lab.fit.typical import TYPICAL

TAIL_C = 0.12
"""A charge at the voltage limit has filled the cell once its current is down to this."""
UNTAPERED_C, WARM_C = 0.5, 15.0
"""Up to this rate, a warm LFP cell leaves its plateau only when it is full."""
NEAR_LIMIT_V = 0.025
LFP_RESTED_FULL_V = 3.37
"""A full LFP cell sags for days, but stays above the plateau."""
LFP_PLATEAU_TOP_V = 3.32
RESTED_SAG_V, STALE_SAG_V = 0.06, 0.18
SAME_VISIT_SOC = 0.05
"""Full readings with less discharge than this between them are one visit to full."""


def full_charges(track: Track, capacity_ah: float, limits: Limits) -> list[int]:
    """One step for each charge that filled the cell."""
    soc, c_rate = track.soc, track.current_a / capacity_ah
    lfp = limits.chemistry == "lfp"
    # LFP's voltage rises so steeply that any charge which leaves the plateau has filled it.
    top_v = (TYPICAL["lfp"].lowest_max_v if lfp else limits.max_v) - NEAR_LIMIT_V
    # A burst of regeneration also touches the limit, but gains little and does not last.
    sustained = lag(track.dt_s / 120, (c_rate < -TAIL_C).astype(float)) < 0.01
    gained = soc - lag(track.dt_s / 7200, soc, soc[0]) > 0.01
    tapered = (c_rate > 0) & (c_rate <= TAIL_C) & (track.voltage_v >= top_v)
    is_mild = (c_rate > 0) & (c_rate <= UNTAPERED_C) & (track.temperature_c > WARM_C)
    untapered = lfp & is_mild & (unloaded_v(track, capacity_ah) >= TYPICAL["lfp"].lowest_max_v)
    steps = np.flatnonzero((tapered | untapered) & sustained & gained)
    if not len(steps):
        return []
    dip = soc[steps] - np.minimum.reduceat(soc, steps)
    visits = np.split(steps, np.flatnonzero(dip[:-1] > SAME_VISIT_SOC) + 1)
    return [int(visit[soc[visit].argmax()]) for visit in visits]


def find_full(track: Track, capacity_ah: float, limits: Limits) -> list[int]:
    """The full charges, and where none was logged, the weaker sign of a high voltage at rest."""
    soc, c_rate = track.soc, track.current_a / capacity_ah
    rested_v = LFP_RESTED_FULL_V if limits.chemistry == "lfp" else limits.max_v - RESTED_SAG_V
    rested_full = unloaded_v(track, capacity_ah) >= rested_v
    fulls = full_charges(track, capacity_ah, limits)
    # The start is full only if the cell takes no more charge before it is first drawn down.
    drawn = np.flatnonzero(soc < soc[0] - SAME_VISIT_SOC)
    leaves = drawn[0] if len(drawn) else len(soc)
    takes_more = soc[:leaves].max() > soc[0] + 0.02 or (fulls and fulls[0] < leaves)
    if rested_full[0] and c_rate[0] <= TAIL_C and not takes_more:
        fulls.insert(0, 0)
    if fulls:
        return fulls
    near_top = soc > soc.max() - 0.005
    settled = np.abs(lag(track.dt_s / 120, c_rate, c_rate[0])) < 0.01
    return [int(soc.argmax())] if (near_top & settled & rested_full).any() else []


def likely_full(track: Track, capacity_ah: float, limits: Limits) -> int | None:
    """The top of a log that has little room above it, by its span and its voltage."""
    top, span = int(track.soc.argmax()), np.ptp(track.soc)
    high_v = LFP_PLATEAU_TOP_V if limits.chemistry == "lfp" else limits.max_v - STALE_SAG_V
    is_high = unloaded_v(track, capacity_ah)[top] >= high_v
    c_rate = track.current_a[top] / capacity_ah
    ended_charge = 0 < c_rate < 3 * TAIL_C and track.voltage_v[top] > limits.max_v - NEAR_LIMIT_V
    return top if span > 0.95 or (span > 0.8 and is_high) or ended_charge else None

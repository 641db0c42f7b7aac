"""Slow tests that were made on another rig, whose leads would pass for hysteresis."""

from collections.abc import Sequence
from dataclasses import replace

from bmsd.lab.fit.tracks.track import Track, is_slow, step_resistance_ohm

SAME_TEMPERATURE_K = 8.0
SMALL_JUMP_C = 0.02
WORTH_REMOVING_OHM_AH = 0.06


def remove_leads(tracks: Sequence[Track], capacity_ah: float) -> tuple[list[Track], list[str]]:
    """Take out the resistance that a slow test's own jumps show beyond that of the other logs."""
    others = [
        (track.temperature_c.mean(), ohm)
        for track in tracks
        if not is_slow(track, capacity_ah) and (ohm := step_resistance_ohm(track, capacity_ah))
    ]
    result, notes = list(tracks), []
    for index, track in enumerate(tracks):
        own_c = track.temperature_c.mean()
        alike = [ohm for other_c, ohm in others if abs(other_c - own_c) < SAME_TEMPERATURE_K]
        if not alike or not is_slow(track, capacity_ah):
            continue
        # Over a long step, or near empty, the cell itself adds to the jump.
        clear = replace(track, used=track.used & (track.dt_s < 2.5) & (track.soc > 0.5))
        leads_ohm = step_resistance_ohm(clear, capacity_ah, SMALL_JUMP_C) - max(alike)
        if leads_ohm * capacity_ah > WORTH_REMOVING_OHM_AH:
            result[index] = replace(track, voltage_v=track.voltage_v - leads_ohm * track.current_a)
            notes.append(
                f"{track.name}: shows {1000 * leads_ohm:.3g} mΩ more than the other logs; "
                "took that for its leads, and removed it"
            )
    return result, notes

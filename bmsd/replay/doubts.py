"""Signs that a log is not of the battery that the flags describe."""

from bmsd.pipeline.step import Pipeline
from bmsd.replay.rows import Totals

# Each lies well beyond what a right description gives on the real recordings.
_IMPOSSIBLE_SHARE = 0.1
_OUTSIDE_SHARE = 0.25
_ONE_WAY_SOC = 2.0
_STILL_SOC, _STILL_SWING_V = 0.02, 1.0
_ERROR_V = 0.25


def doubt(pipeline: Pipeline, totals: Totals) -> str | None:
    """The plainest sign, with the flags to check; None where the log suits the battery."""
    battery, counters, health = pipeline.battery, pipeline.counters(), pipeline.health()
    if health is None:
        return None
    if (share := counters.get("rejected_impossible", 0) / counters["samples"]) > _IMPOSSIBLE_SHARE:
        return f"{share:.0%} of the samples are impossible; check the units and the battery's flags"
    if (share := totals.outside_limits / totals.rows) > _OUTSIDE_SHARE:
        return (
            f"{share:.0%} of the voltages lie outside {battery.min_v:.4g} to {battery.max_v:.4g} V;"
            " check --cell and --series"
        )
    scale_flags = "check --capacity-ah (Ah of one cell), --parallel, --current-unit and --time-unit"
    moved_ah = health.charge_in_ah + health.charge_out_ah
    swing_v = totals.highest_v - totals.lowest_v
    if moved_ah < _STILL_SOC * battery.capacity_ah and swing_v > _STILL_SWING_V * battery.series:
        return (
            f"the voltage moves by {swing_v:.3g} V, but only {moved_ah:.3g} of "
            f"{battery.capacity_ah:g} Ah flow; {scale_flags}"
        )
    if totals.one_way.most > _ONE_WAY_SOC:
        return (
            f"{totals.one_way.most:.1f} times the capacity of {battery.capacity_ah:g} Ah flows "
            f"one way; {scale_flags}, and the current sensor's zero"
        )
    if totals.voltage_error_v > _ERROR_V * battery.series:
        return (
            f"the model misses the voltage by {totals.voltage_error_v:.2f} V; check --cell, "
            "--series, --capacity-ah and --temperature-c"
        )
    return None

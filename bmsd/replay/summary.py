"""What a replay prints when it ends."""

import math
from datetime import timedelta

from bmsd.pipeline.step import Pipeline
from bmsd.replay.rows import Totals


def summarise(pipeline: Pipeline, totals: Totals) -> list[tuple[str, str]]:
    """Labels and values."""
    first, last, health = totals.first, totals.last, pipeline.health()
    if first is None or last is None or health is None:
        return []
    battery, counters = pipeline.battery, pipeline.counters()
    events = ", ".join(
        f"{name.replace('_', ' ')}: {count:,}"
        for name, count in sorted(counters.items())
        if name != "samples" and count
    )
    length = timedelta(seconds=round(totals.duration_s))
    lines = [
        ("Battery", f"{battery.cell.name}, {battery.series}S{battery.parallel}P"),
        ("Filter", pipeline.estimation.filter),
        ("Samples", f"{totals.rows:,} over {length}" + (f" ({events})" if events else "")),
        ("Charge", f"{health.charge_in_ah:.3f} Ah in, {health.charge_out_ah:.3f} Ah out"),
        ("Final SOC", f"{100 * last.soc:.2f} % ± {200 * last.soc_sigma:.2f} (2σ)"),
    ]
    if health.capacity_sigma_ah is not None:
        band_ah = 2 * health.capacity_sigma_ah
        lines.append(("Capacity", f"{health.capacity_ah:.3f} Ah ± {band_ah:.3f} (2σ)"))
    if totals.duration_s:
        error_mv = 1000 * totals.voltage_error_v
        lines.append(("Voltage error", f"{error_mv:.1f} mV RMS, one step ahead"))
    if totals.duration_s and not math.isnan(last.soc_reference):
        error = 100 * totals.absolute_error / totals.duration_s
        covered = 100 * totals.within_band_s / totals.duration_s
        lines.append(("Mean absolute error", f"{error:.2f} points"))
        caveat = ", and is wrong by whatever flowed in the gaps" * bool(counters.get("gaps"))
        lines.append(("Reference", f"ends at {100 * last.soc_reference:.2f} %{caveat}"))
        lines.append(("Within ±2σ", f"{covered:.0f} % of the time"))
    if pipeline.screen.last_rejection:
        lines.append(("Last rejection", pipeline.screen.last_rejection))
    if totals.faults:
        lines.append(("Faults seen", ", ".join(sorted(totals.faults))))
    return lines

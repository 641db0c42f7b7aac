"""A cell in words, for `bmsd cells` and `bmsd fit`."""

from collections.abc import Sequence

from bmsd.cell.model import EscModel
from bmsd.cell.parameters import REFERENCE_C, Cell, Coverage

Rows = list[list[str]]

_USUAL_C = (0.0, 40.0)
"""The temperatures that a fit is expected to serve."""
_MARGIN_K, _MARGIN_SOC = 5.0, 0.05


def aligned(rows: Rows) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def catalogue(cells: Sequence[Cell]) -> Rows:
    rows = [["Name", "Chemistry", "Capacity", "Limits", "Fitted over", "Cell"]]
    for cell in sorted(cells, key=lambda cell: cell.preset):
        capacity = "--capacity-ah" if cell.preset else f"{cell.capacity_ah:g} Ah"
        warmth = _span(cell.coverage.temperature_c, " °C") if cell.coverage else "preset"
        limits = _span((cell.min_v, cell.max_v), " V")
        rows.append([cell.name, cell.chemistry, capacity, limits, warmth, cell.description])
    return rows


def describe(cell: Cell) -> Rows:
    model = EscModel(cell)
    points = (0.1, 0.5, 0.9)
    ocv = ", ".join(f"{model.ocv_v(soc, REFERENCE_C):.3f} V at {soc:.0%}" for soc in points)
    warm_mohm, cold_mohm = (1000 * model.resistance_ohm(0.5, c, 10.0) for c in (REFERENCE_C, 0.0))
    thermal, noise = cell.thermal, cell.noise
    instant_v = cell.ocv.instant_hysteresis_v
    instant = f", of which {1000 * instant_v:.1f} mV instantaneous" if instant_v else ""
    facts = {
        "Cell": " ".join(filter(None, (cell.name, cell.description and f"({cell.description})"))),
        "Chemistry": cell.chemistry + (", as a preset: not fitted to your cell" * cell.preset),
        "Capacity": f"{cell.capacity_ah:g} Ah",
        "Limits": _span((cell.min_v, cell.max_v), " V"),
        "OCV at 25 °C": ocv,
        "Hysteresis": f"±{1000 * model.hysteresis_v(0.5, REFERENCE_C):.1f} mV at 50%{instant}",
        "Resistance": f"{warm_mohm:.3g} mΩ at 25 °C, {cold_mohm:.3g} mΩ at 0 °C (50%, 1 C, 10 s)",
        "OCV error": f"{1000 * noise.slow_voltage_v:.2g} mV, and {100 * noise.soc_shift:.2g} "
        "points along the SOC axis (1σ)",
        "Warming": f"{thermal.resistance_k_per_w:.3g} K/W, {thermal.heat_capacity_j_per_k:.3g} J/K",
        "Covered": _covered(cell.coverage) if cell.coverage else "",
        "Not covered": _uncovered(cell.coverage) if cell.coverage else "",
        "Data": cell.credit,
        "Made by": cell.command,
    }
    return [[f"{label}:", text] for label, text in facts.items() if text]


def _span(ends: tuple[float, float], unit: str) -> str:
    low, high = ends
    return f"{low:g}{unit}" if low == high else f"{low:g} to {high:g}{unit}"


def _covered(coverage: Coverage) -> str:
    (low, high), (discharge_c, charge_c) = coverage.soc, coverage.c_rate
    return (
        f"SOC {low:.0%} to {high:.0%}, {_span(coverage.temperature_c, ' °C')}, "
        f"up to {max(0, -discharge_c):.2g} C out and {max(0, charge_c):.2g} C in"
    )


def _uncovered(coverage: Coverage) -> str:
    (low, high), (cold_c, warm_c) = coverage.soc, coverage.temperature_c
    gaps = {
        f"SOC below {low:.0%}": low > _MARGIN_SOC,
        f"SOC above {high:.0%}": high < 1 - _MARGIN_SOC,
        f"below {cold_c:g} °C": cold_c > _USUAL_C[0] + _MARGIN_K,
        f"above {warm_c:g} °C": warm_c < _USUAL_C[1] - _MARGIN_K,
        "discharge under load": coverage.c_rate[0] > -0.15,
        "charging": coverage.c_rate[1] < 0.02,
    }
    missing = ", ".join(text for text, is_missing in gaps.items() if is_missing)
    return missing and f"{missing}; there the model follows what is typical of the chemistry"

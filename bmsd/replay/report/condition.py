"""How the battery itself is doing: capacity, cells, use and temperature."""

from bmsd.cell.battery import Battery
from bmsd.replay.report.findings import EMPTY_SOC, FULL_SOC, Findings
from bmsd.replay.report.survey import COLD_C, HOT_C
from bmsd.replay.report.wording import Topic, Verdict, duration, energy, points, quantity

_WORN_SOH, _TOO_GOOD_SOH, _VAGUE_SOH_BAND = 0.9, 1.1, 0.1
_LOW_SOC = 0.2
"""Only below this does the voltage show how much is left."""
_LEAST_DEPTH, _LEAST_CYCLES = 0.3, 1.0
_WIDE_AT_FULL_V, _WIDE_IMBALANCE = 0.1, 0.05
_HIGH_RESISTANCE_SHARE, _NOTABLE_V_PER_C = 0.5, 0.03
_MOSTLY_FULL, _OFTEN_EMPTY, _OFTEN_HOT = 0.5, 0.05, 0.05
_SHORTEST_USE_H = 24.0
_FROZEN_CHARGE_H = 1 / 60


def capacity(found: Findings, battery: Battery) -> Topic:
    title, label = "Capacity and health", quantity(battery.capacity_ah, "Ah")
    deeper = ["To measure it: charge fully, run it down to about 10%, and charge fully again."]
    if found.capacity_ah is None or found.capacity_sigma_ah is None or found.soh is None:
        advice = ["Leave --filter out: the default one does."]
        return Topic(title, Verdict.UNKNOWN, "This filter does not estimate it.", [], advice)
    lowest_soc = found.use.lowest_soc
    if lowest_soc is None or lowest_soc > 1 - _LEAST_DEPTH or found.use.cycles < _LEAST_CYCLES:
        details = [f"The report assumes about the {label} that you gave."]
        return Topic(title, Verdict.UNKNOWN, "Too little was used to measure it.", details, deeper)
    band_ah = 2 * found.capacity_sigma_ah
    band = band_ah / battery.capacity_ah
    details = [
        f"The estimate is {quantity(found.capacity_ah, 'Ah')} ± {quantity(band_ah, 'Ah')}, in the"
        " amp-hours of your current sensor: if that reads 5% high both ways, so does this."
    ]
    headline = f"It holds about {found.soh:.0%} ± {100 * band:.0f} of its {label}."
    if found.soh - band > _TOO_GOOD_SOH:
        advice = ["That is more than cells give. Check --capacity-ah, --parallel and the sensor."]
        return Topic(title, Verdict.ACT, headline, details, advice)
    if lowest_soc > _LOW_SOC:
        headline = f"It may hold about {found.soh:.0%} of its {label}, but was never run low."
        details.append(
            f"It never went below {lowest_soc:.0%}, so this rests on the shape of its voltage"
            " alone, and can be off by more than that band."
        )
        return Topic(title, Verdict.UNKNOWN, headline, details, deeper)
    if found.soh + band < _WORN_SOH:
        advice = [
            "Set this capacity in the BMS and the inverter.",
            "Rule out imbalance and the current sensor before you blame the cells.",
        ]
        return Topic(title, Verdict.ACT, headline, details, advice + deeper)
    if band > _VAGUE_SOH_BAND or found.soh < _WORN_SOH:
        return Topic(title, Verdict.UNKNOWN, headline, details, deeper)
    return Topic(title, Verdict.FINE, headline, details, [])


def cells(found: Findings, battery: Battery) -> Topic:
    title, pack = "Cells and balance", found.cells
    if pack is None:
        advice = [f"Export the voltages of all {battery.series} cells too."]
        return Topic(title, Verdict.UNKNOWN, "The log has only the pack's voltage.", [], advice)
    details = [
        f"The lowest reading was {pack.lowest_cell_v:.3f} V (cell {pack.lowest_cell}), the highest"
        f" {pack.highest_cell_v:.3f} V (cell {pack.highest_cell})."
    ]
    problems, advice = [], []
    if pack.lowest_cell_v < battery.cell.min_v or pack.highest_cell_v > battery.cell.max_v + 0.02:
        problems.append("A cell went beyond its voltage limits.")
        advice.append(
            f"Set the BMS to cut off within {battery.cell.min_v:g} to {battery.cell.max_v:g} V."
        )
    if ohms := pack.extra_resistance_ohm:
        extra_ohm, usual_ohm = max(ohms), (found.resistance_ohm or 0.0) / battery.series
        worst = ohms.index(extra_ohm) + 1
        if extra_ohm > max(
            _HIGH_RESISTANCE_SHARE * usual_ohm, _NOTABLE_V_PER_C / battery.capacity_ah
        ):
            problems.append(f"Cell {worst} has {quantity(1000 * extra_ohm, 'mΩ')} more resistance.")
            advice.append(
                f"Check the terminals of cell {worst}. A long link between rows of cells also does"
                " this, and is harmless."
            )
    if pack.at_full_v is None:
        details.append("Imbalance and a weak cell show at a full charge, and the log has none.")
        headline = " ".join(problems) or "Their balance shows only at a full charge."
        return Topic(title, Verdict.ACT if problems else Verdict.UNKNOWN, headline, details, advice)
    spread_v = max(pack.at_full_v) - min(pack.at_full_v)
    fullest = pack.at_full_v.index(max(pack.at_full_v)) + 1
    apart = f"At the last full charge they were {1000 * spread_v:.0f} mV apart."
    details.append(
        f"Cell {fullest} was the fullest. Cell {pack.weakest} is the weakest: it is expected to be"
        f" empty first. At the end the cells' charge differed by {points(pack.imbalance)}."
    )
    if (found.use.lowest_soc or 0.0) > _LOW_SOC:
        details[-1] += " Only a nearly empty battery shows the weakest cell for certain."
    if spread_v > _WIDE_AT_FULL_V or pack.imbalance > _WIDE_IMBALANCE:
        problems.insert(0, f"They are out of balance. {apart}")
        advice.insert(0, "Hold the battery full for some hours, so that its balancer can work.")
    verdict = Verdict.ACT if problems else Verdict.FINE
    return Topic(title, verdict, " ".join(problems) or apart, details, advice)


def use(found: Findings) -> Topic:
    title, used, watched_h = "Energy and use", found.use, found.watched_h
    headline = f"It gave {energy(used.energy_out_wh)}, which is {used.cycles:.1f} full cycles."
    details = [f"It took in {energy(used.energy_in_wh)}. Both are as your sensor counted them."]
    if used.lowest_soc is None or watched_h < _SHORTEST_USE_H:
        details.append("How long it spends full or empty needs a longer log.")
        return Topic(title, Verdict.UNKNOWN, headline, details, [])
    details.append(
        f"It was {_time(f'above {FULL_SOC:.0%}', used.full_h, watched_h)}, and"
        f" {_time(f'below {EMPTY_SOC:.0%}', used.empty_h, watched_h)}."
        f" Its lowest was {used.lowest_soc:.0%}."
    )
    advice = []
    if used.full_h > _MOSTLY_FULL * watched_h:
        headline += " It sits full most of the time."
        advice.append("Cells age faster when full. Lower the float voltage, or charge less often.")
    if used.empty_h > _OFTEN_EMPTY * watched_h:
        headline += " It is often nearly empty."
        advice.append("Raise the inverter's cut-off, or recharge sooner, to keep a reserve.")
    return Topic(title, Verdict.ACT if advice else Verdict.FINE, headline, details, advice)


def temperature(found: Findings) -> Topic:
    title, seen = "Temperature", found.temperature
    if seen is None:
        advice = ["Export it too; --temperature-column names the column."]
        return Topic(title, Verdict.UNKNOWN, "It is not in the log.", [], advice)
    low, high = round(seen.lowest_c), round(seen.highest_c)
    headline = f"It stayed at {low} °C." if low == high else f"It was between {low} and {high} °C."
    details = [
        f"It was {_time(f'below {COLD_C:g} °C', seen.cold_h, found.watched_h)}, and"
        f" {_time(f'above {HOT_C:g} °C', seen.hot_h, found.watched_h)}."
    ]
    advice = []
    if seen.charging_frozen_h > _FROZEN_CHARGE_H:
        headline += f" It was charged below 0 °C for {duration(seen.charging_frozen_h)}."
        advice.append("That damages cells for good. Block charging below 0 °C, or heat them.")
    if seen.hot_h > _OFTEN_HOT * found.watched_h:
        headline += " It is often hot."
        advice.append("Heat ages cells fast. Give the battery shade and air.")
    return Topic(title, Verdict.ACT if advice else Verdict.FINE, headline, details, advice)


def _time(state: str, hours: float, watched_h: float) -> str:
    if not hours:
        return f"never {state}"
    return f"{state} for {duration(hours)} ({hours / watched_h:.0%} of the time)"

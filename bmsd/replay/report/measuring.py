"""How well the battery is measured: the SOC, the BMS's own figure, and the current sensor."""

from bmsd.cell.battery import Battery
from bmsd.replay.report.findings import Findings, Sensor
from bmsd.replay.report.wording import Topic, Verdict, counted, duration, points, quantity

_VAGUE_SIGMA, _UNKNOWN_SIGMA = 0.04, 0.1
_LONG_WITHOUT_FULL_H = 14 * 24
_BMS_MEAN_ERROR, _BMS_MISS = 0.03, 0.05
_NOTABLE_OVERCOUNT = 0.02
_TWO_FULL_CHARGES = "Charge fully twice, with real use in between, and report on that log."


def state_of_charge(found: Findings) -> Topic:
    title, band = "State of charge", points(2 * found.mean_soc_sigma)
    basis, advice = "The line uses hindsight: each full charge corrects the hours before it.", []
    if not found.full_charges:
        basis = "The log shows no full charge, the one moment when the state of charge is certain."
        advice = ["Include a full charge: it also settles the days before it."]
    details = [f"{basis} The true value should lie in the band, on average {band} to either side."]
    if found.mean_soc_sigma > _UNKNOWN_SIGMA:
        low, high = max(found.soc - 2 * found.soc_sigma, 0), min(found.soc + 2 * found.soc_sigma, 1)
        headline = f"It ended somewhere between {low:.0%} and {high:.0%}."
        return Topic(title, Verdict.UNKNOWN, headline, details, advice)
    fulls = counted(found.full_charges, "full charge") if found.full_charges else "no full charge"
    headline = f"It ended at {found.soc:.0%} ± {200 * found.soc_sigma:.0f}, after {fulls}."
    if found.use.longest_without_full_h > _LONG_WITHOUT_FULL_H:
        headline += f" For {duration(found.use.longest_without_full_h)} on end it was never full."
        advice = ["Charge fully every week or two: every counter needs it, and so do balancers."]
        return Topic(title, Verdict.ACT, headline, details, advice)
    is_vague = found.mean_soc_sigma > _VAGUE_SIGMA
    return Topic(title, Verdict.UNKNOWN if is_vague else Verdict.FINE, headline, details, advice)


def bms(found: Findings) -> Topic:
    title, own = "Your BMS's own percentage", found.bms
    if own is None:
        advice = ["Export its SOC too; --bms-soc-column names the column."]
        return Topic(title, Verdict.UNKNOWN, "It is not in the log.", [], advice)
    details = [f"On average it was {points(own.mean_error)} from the state of charge above."]
    is_off = own.mean_error > max(_BMS_MEAN_ERROR, 2 * own.mean_sigma)
    headline = f"It was off by {points(own.mean_error)} on average."
    if own.before_full:
        worst = max(own.before_full, key=lambda miss: abs(miss.bms_soc - miss.soc))
        miss = worst.bms_soc - worst.soc
        details.append(
            "A BMS jumps to 100% at a full charge, or gets there early, which hides its error."
            f" At its worst just before that, it said {worst.bms_soc:.0%} at {worst.soc:.0%}."
        )
        if abs(miss) > _BMS_MISS:
            side = "high" if miss > 0 else "low"
            is_off, headline = (
                True,
                f"Before a full charge it read up to {points(miss)} too {side}.",
            )
    if is_off:
        advice = [
            "Leave a margin wherever it switches loads, a generator or the grid.",
            "Check the capacity that is set in the BMS, and its current sensor.",
        ]
        return Topic(title, Verdict.ACT, headline, details, advice)
    if own.mean_sigma > _VAGUE_SIGMA:
        headline = "The state of charge is too uncertain here to judge it."
        return Topic(title, Verdict.UNKNOWN, headline, details, [_TWO_FULL_CHARGES])
    headline = f"It was within {points(max(own.mean_error, 0.01))} on average."
    return Topic(title, Verdict.FINE, headline, details[1:], [])


def current_sensor(found: Findings, battery: Battery) -> Topic:
    details: list[str] = []
    verdict, advice = Verdict.UNKNOWN, [_TWO_FULL_CHARGES]
    headline = "Checking it takes two full charges, with a fifth of the battery used between."
    if found.sensor:
        verdict, headline, details, advice = _count(found.sensor, battery)[1:]
    if found.dead_band_a is None:
        details.append(
            "No dead band shows, in which small currents read as 0 A. A short log, or one of"
            " averages, would hide it."
        )
    else:
        edge = quantity(found.dead_band_a, "A")
        most_ah = found.dead_band_a * 24 * found.zero_current_h / found.watched_h
        details.append(
            f"Dead band: it read exactly 0 A for {duration(found.zero_current_h)}, and never"
            f" anything between that and {edge}. That can hide {quantity(most_ah, 'Ah')} a day."
        )
        advice.append("Small standby loads go uncounted; only a separate shunt sees them.")
        if verdict is not Verdict.ACT:
            verdict, headline = Verdict.ACT, f"It shows currents below {edge} as 0 A."
    return Topic("Current sensor", verdict, headline, details, advice)


def _count(sensor: Sensor, battery: Battery) -> Topic:
    counted_over = sensor.charge_in_ah / sensor.charge_out_ah - 1
    details = [
        f"From the first full charge to the last it counted {quantity(sensor.charge_in_ah, 'Ah')}"
        f" in and {quantity(sensor.charge_out_ah, 'Ah')} out. A lithium battery gives back nearly"
        " every amp-hour, so the two should match."
    ]
    over, band = counted_over, 2 * sensor.overcount_sigma
    # What flowed in the gaps is not the sensor's fault.
    if sensor.unwatched_h > 1 / 60 and abs(counted_over - sensor.overcount) > 0.01:
        over = sensor.overcount
        details[0] += (
            f" But {duration(sensor.unwatched_h)} of that time are missing from the log; allowing"
            f" for them leaves {_signed(over)} ± {band:.1%}."
        )
    has_gain = abs(sensor.gain_asymmetry) > max(2 * sensor.gain_asymmetry_sigma, 0.01)
    has_offset = abs(sensor.offset_a) > max(2 * sensor.offset_sigma_a, 2e-4 * battery.capacity_ah)
    details += [
        f"Gain by direction: charging reads {_signed(sensor.gain_asymmetry)}"
        f" ± {2 * sensor.gain_asymmetry_sigma:.1%} against discharging"
        + ("." if has_gain else ", which may be nothing."),
        f"Offset: at no current it reads {quantity(sensor.offset_a, 'A')}"
        f" ± {quantity(2 * sensor.offset_sigma_a, 'A')}"
        + ("." if has_offset else ", which may be nothing."),
    ]
    if abs(over) <= max(_NOTABLE_OVERCOUNT, band):
        if band > 2 * _NOTABLE_OVERCOUNT:
            headline = f"No miscount shows, but one of up to {abs(over) + band:.0%} could hide."
            advice = ["Report on a log with more full charges and fewer gaps."]
            return Topic("", Verdict.UNKNOWN, headline, details, advice)
        if not (has_gain and has_offset):
            return Topic("", Verdict.FINE, "What it counts in and out matches.", details, [])
        headline = "Its offset and its gain are both off, and happen to cancel."
    else:
        headline = f"It counts {abs(over):.1%} {'more' if over > 0 else 'less'} in than out."
    advice = []
    if has_offset or not has_gain:
        advice.append("Switch all loads and chargers off, and set its zero in the BMS's app.")
    if has_gain or not has_offset:
        advice.append("Calibrate its charging and discharging current against a clamp meter.")
    advice.append("Or leave it: bmsd learns both errors and corrects for them.")
    return Topic("", Verdict.ACT, headline, details, advice)


def _signed(share: float) -> str:
    return f"{share:+.1%}".replace("-", "\N{MINUS SIGN}")

"""What one column heading says: its quantity, its unit, and how sure that is."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SPELLINGS = {
    ("time", "s"): "s sec secs second seconds",
    ("time", "ms"): "ms msec msecs millisec millisecs millis millisecond milliseconds",
    ("time", "us"): "us usec microsec microsecs micros microsecond microseconds",
    ("time", "min"): "min mins minute minutes",
    ("time", "h"): "h hr hrs hour hours",
    ("time", "d"): "d day days",
    ("current", "A"): "a amp amps ampere amperes",
    ("current", "mA"): "ma mamp mamps milliamp milliamps milliampere milliamperes",
    ("current", "uA"): "ua uamps microamp microamps microampere microamperes",
    ("voltage", "V"): "v volt volts",
    ("voltage", "mV"): "mv mvolt mvolts millivolt millivolts",
    ("voltage", "uV"): "uv microvolt microvolts",
    ("power", "W"): "w watt watts",
    ("power", "mW"): "mw milliwatt milliwatts",
    ("power", "kW"): "kw kwatt kwatts kilowatt kilowatts",
    ("temperature", "C"): "c degc celsius degreec degreesc oc uc âc c1",
    ("temperature", "F"): "f degf fahrenheit of uf âf",
    ("temperature", "K"): "k kelvin",
    ("charge", "Ah"): "ah ahr amphr",
    ("charge", "mAh"): "mah mahr",
    ("other", ""): "wh mwh kwh ohm mohm hz % pct percent vs ahv vah mahg cs 1",
}
UNITS = {word: meaning for meaning, words in _SPELLINGS.items() for word in words.split()}
"""A unit's spelling, reduced by `unit_key`, to its quantity and symbol."""

TRANSLATIONS = {
    spelling: english
    for english, spellings in {
        "total time": "总时间 测试时间 累计时间 経過時間",
        "step time": "工步时间 相对时间",
        "date": "绝对时间 系统时间 日期 日時 дата",
        "time": "时间 時間 시간 время",
        "current": "电流 電流 전류 ток",
        "voltage": "电压 電圧 電壓 전압 напряжение",
        "temperature": "温度 溫度 온도 температура",
    }.items()
    for spelling in spellings.split()
}
"""Headings in other scripts."""
_CYRILLIC_UNITS = {"а": "a", "ма": "ma", "в": "v", "мв": "mv"}  # noqa: RUF001

_BATTERY = _words("battery batt bat pack total terminal main stack")
_NEUTRAL = _BATTERY | _words("cell measured meas actual dc bus shunt value sensor deg degrees in")
_FOREIGN = _words(
    "min max minimum maximum lowest highest limit set setpoint sp target nominal range pv solar "
    "panel grid ac load charger inverter delta diff difference dv dt di dq ocv predicted estimated "
    "model sigma error raw adc starter mid midpoint ref reference balance balancing offset cutoff "
    "spec specific mos mosfet fet board pcb cpu heatsink remaining rem start end go output "
    "circuit device controller array tube powertube mosfets fets transistor balancer sink "
    "radiator mcu chip esp relay heater heating transformer alternator multiplus quattro mppt "
    "smartsolar"
)
_EXTREMES = _words("min max minimum maximum lowest highest")
_EQUIPMENT = _words("pv solar inverter charger controller device multiplus quattro mppt smartsolar")
_CURRENT = _words("current curr cur amperage strom courant corriente corrente stroom")
_VOLTAGE = _words("voltage volt volts spannung tension voltaje tensione spanning ewe potential")
_TIME = _words("time zeit uhrzeit temps tiempo tempo tijd")
_ELAPSED = _words("test total cumulative prog program elapsed duration uptime run runtime")
_DATE = _words("date datum fecha stamp unix epoch utc real absolute dpt clock")
_AMBIENT = _words("ambient amb chamber air room environment env outside oven tf ta")
_SURFACE = _words("cell battery batt bat pack surface surf skin core ts")
_CHARGE = _words("charge charging charged chg")
_DISCHARGE = _words("discharge discharging discharged dchg dis dischg")
_SOC = _words("soc rsoc stateofcharge ladezustand")
_OTHER_SOC = (_FOREIGN - _EQUIPMENT - {"remaining", "rem"}) | _words(
    "true truth label est estimate estimation pred prediction filter filtered kalman kf ekf ukf "
    "sim simulated coulomb counted calc calculated bmsd initial init low high alarm warning "
    "uncertainty std threshold reserve"
)
_SPELLED_PREFIX = re.compile(
    r"(milli|micro|kilo|centi|deci)[ _-]?((?:amp(?:ere)?|volt|watt|sec(?:ond)?)s?)(?-i:(?![a-z]))",
    re.IGNORECASE,
)
_STEP_SIZE = re.compile(
    r"(?<![a-zA-Z])(?:[xX]10+|[cd]A|cV|10+mA)$|(?<=[a-z]{2})[xX]10+$|(?<=voltage[ _])10+mV$"
    r"|[dD]eci_?(?:C|[dD]eg\w*)$"
)
"""A register's raw steps, as in `current_x10`. No flag describes them."""
_LABELS = re.compile(r"\{[^{}]*[:=][^{}]*(?:\}|$)")
"""What Grafana and Prometheus put after a series' name."""
_COMPOUND = re.compile(
    r"(test|step|total|date|real|run|unix|battery|batt?|pack|cell|bus|bms|time|[viute])"
    r"(time|stamp|voltage|current|temp|temperature|soc|batt?|pack|cell|bus|amb)"
)
_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")


class Heading(NamedTuple):
    text: str
    role: str
    """`time`, `current`, `cell`, ..., or empty for a column that is not read."""
    rank: int
    """Among columns of one role, the highest is the likeliest."""
    unit: str | None
    """As written, reduced by `unit_key`."""
    words: tuple[str, ...]


STEP_CLOCK_RANK = 1
DATE_RANK = 3
AMBIENT_RANK = 1
_EXTREME_RANK = 2


def unit_key(text: str) -> str:
    # A micro or degree sign that an earlier conversion destroyed must not vanish from "µA".
    text = re.sub("[μµ\ufffd?]", "u", unicodedata.normalize("NFKC", text).lower())
    text = _CYRILLIC_UNITS.get(text, text)
    return "%" if "%" in text else re.sub(r"[\W_]", "", text)


@lru_cache(maxsize=1024)
def read_heading(text: str) -> Heading:
    name, unit = _take_unit(_LABELS.sub("", unicodedata.normalize("NFKC", text)).strip())
    words = _split_words(name)
    if unit is None:
        # Without brackets, a unit is the last word that is not a sensor's number.
        last = next((word for word in reversed(words) if not word.isdigit()), "")
        is_minimum = last == "min" and not (_TIME | _ELAPSED | {"t"}) & set(words)
        if unit_key(last) in UNITS and not is_minimum:
            unit = unit_key(last)
            words.remove(last)
        elif scaled := [word for word in words if _is_scaled_unit(word)]:
            # Wherever it stands, it must not be lost.
            unit = scaled[0]
            words.remove(unit)
    quantity = UNITS.get(unit or "", ("", ""))[0]
    role, rank = _classify(words, "other" if unit == "%" else quantity, name.strip())
    return Heading(text.strip(), role, rank, unit, tuple(words))


def _is_scaled_unit(word: str) -> bool:
    """Also one that is not read, such as centiamps: the user is then asked."""
    return UNITS.get(word, ("", ""))[1] in ("mA", "mV", "mW", "kW", "uA") or bool(
        _SPELLED_PREFIX.fullmatch(word)
    )


def _take_unit(text: str) -> tuple[str, str | None]:
    if step := _STEP_SIZE.search(text):
        return text[: step.start()], unit_key(step[0])
    name, slash, tail = text.rpartition("/")
    if slash and unit_key(tail) in UNITS and not re.search(r"[)\]}]", tail):
        return name, unit_key(tail)
    # A number in brackets counts devices or sensors.
    brackets = [match for match in _BRACKETS.finditer(text) if not match[1].isdigit()]
    known = [match for match in brackets if unit_key(match[1]) in UNITS]
    if known or brackets:
        match = (known or brackets)[-1]
        return f"{text[: match.start()]} {text[match.end() :]}", unit_key(match[1]) or None
    return text, None


def _split_words(name: str) -> list[str]:
    spaced = _SPELLED_PREFIX.sub(lambda unit: f" {unit[1]}{unit[2]} ".lower(), name)
    spaced = re.sub(r"(?<=[a-z]{2})(m[AVW]|kW|mAmps?|mVolts?)(?![a-z])", r" \1 ", spaced)
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", spaced)
    spaced = spaced.lower().replace("\ufffd", "u")
    spaced = re.sub(r"[^\W\d_]+", lambda word: TRANSLATIONS.get(word[0], word[0]), spaced)
    words: list[str] = []
    for word in re.findall(r"[^\W\d_]+|\d+", spaced):
        compound = _COMPOUND.fullmatch(word)
        words += compound.groups() if compound else [word]
    return words


def _classify(words: list[str], quantity: str, name: str) -> tuple[str, int]:
    named = {word for word in words if not word.isdigit()}
    numbered = any(word.isdigit() for word in words)
    if role := _bookkeeping(named, quantity):
        return role, 1
    if rank := _soc_rank(named, quantity):
        return "bms_soc", rank
    is_extreme = named & _EXTREMES and named & _FOREIGN <= _EXTREMES
    if is_extreme and quantity in ("", "temperature"):
        # For want of the sensors, the mean of the hottest and the coldest.
        rank = _temperature_rank(named - _EXTREMES, quantity)
        return ("temperature", min(rank, _EXTREME_RANK)) if rank else ("", 0)
    if named & _FOREIGN:
        return _seen_by_equipment(words, quantity, name)
    if rank := _power_rank(named, quantity):
        return "power", rank
    if quantity in ("", "time") and (rank := _time_rank(named, quantity, name)):
        return "time", rank
    if quantity in ("", "temperature") and (rank := _temperature_rank(named, quantity)):
        return "temperature", rank
    if quantity in ("", "current") and (rank := _rank(named, _CURRENT, {"i"}, quantity)):
        return "current", rank - numbered
    if quantity not in ("", "voltage") or named & {"shunt", "aux", "auxiliary"}:
        return "", 0
    rank = _rank(named, _VOLTAGE, {"v", "u", "e", "vt", "ut"}, quantity)
    if numbered and (named == {"cell"} or (rank and ("cell" in named or rank == 6))):
        return "cell", 1
    if rank and named & {"supply", "input", "vin"}:
        return "supply", 1
    return ("voltage", rank - numbered - ("cell" in named)) if rank else ("", 0)


def _seen_by_equipment(words: list[str], quantity: str, name: str) -> tuple[str, int]:
    """An "inverter battery current" is the battery's, for want of a better column."""
    rest = [word for word in words if word not in _EQUIPMENT]
    if set(rest) & _FOREIGN or not set(rest) & {"battery", "batt", "bat"}:
        return "", 0
    role, rank = _classify(rest, quantity, name)
    return role, min(rank, 2)


def direction(heading: Heading) -> int:
    """1 for a column of charging only, -1 for one of discharging only, else 0."""
    return bool(_CHARGE & set(heading.words)) - bool(_DISCHARGE & set(heading.words))


def _bookkeeping(named: set[str], quantity: str) -> str:
    """The role of a counter, an index or a mark."""
    rest = named - {"capacity", "cap", "q"}
    if quantity == "charge" or (not quantity and named & {"ah", "capacity"}):
        rest -= {"ah"}
        if len(rest) == 1 and rest <= _DISCHARGE:
            return "discharged"
        if len(rest) == 1 and rest <= _CHARGE and (len(named) > 1 or "chg" in named):
            return "charged"
        # A bare "capacity" is unsigned on some cyclers and signed on others.
        return "net" if not named or rest in ({"net"}, {"accu"}, {"qo"}) else ""
    if quantity == "time":
        return "clock" if named == {"bmsd", "clock"} else ""
    rest = named - {"index", "id", "number", "no", "count", "pgm"}
    for role, spellings in (
        ("step", ({"step"}, {"ns"})),
        ("cycle", ({"cycle"}, {"cyc"})),
        ("mode", ({"status"}, {"state"}, {"md"}, {"mode"}, {"step", "type"}, {"step", "name"})),
        ("gap", ({"after", "gap"},)),
        ("record", ({"record"},)),
        ("version", ({"bmsd", "format"},)),
    ):
        if rest in spellings:
            return role
    return ""


def _time_rank(named: set[str], quantity: str, name: str) -> int:
    """A clock for the whole test beats a date, which beats a clock that restarts."""
    letter = named in ({"t"}, {"ts"}) and (quantity or name in ("t", "ts"))
    timed = bool(named & _TIME) or (quantity == "time" and named <= _ELAPSED | {"step"})
    if timed and named & {"step", "relative", "rel"}:
        return STEP_CLOCK_RANK
    if named & _DATE and (named & _TIME or named <= _DATE):
        return DATE_RANK
    if named & _ELAPSED and (timed or named <= {"elapsed", "duration", "uptime"}):
        return 5
    if letter or (named <= _TIME | {"in"} and (named or quantity)):
        return 4
    return 2 if named & _TIME else 0


def _temperature_rank(named: set[str], quantity: str) -> int:
    spelled = any(word.startswith(("temp", "thermo", "ntc")) for word in named)
    short = named & {"t", "ts", "tf", "ta"} and len(named - _AMBIENT - _SURFACE) <= 1
    short = short or {"battery", "t"} <= named
    if not (spelled or short or (quantity and named <= _AMBIENT | _SURFACE)):
        return 0
    if named & _AMBIENT:
        return AMBIENT_RANK
    if named & {"power", "shunt"} and not named & _SURFACE:
        return 0
    return 4 if named & _SURFACE else 3


def _power_rank(named: set[str], quantity: str) -> int:
    """Any appliance has a power, so unknown words need one that says whose it is."""
    if not (quantity == "power" or (not quantity and "power" in named)):
        return 0
    rest = named - _NEUTRAL - {"power", "p"}
    if not rest:
        return 3 + bool(named & _BATTERY)
    is_the_battery_s = named & {"battery", "batt", "bat", "bms", "shunt", "smartshunt"}
    if "power" not in named or any(word.startswith("temp") for word in rest):
        return 0
    if rest & (_CHARGE | _DISCHARGE):
        return 2 if is_the_battery_s or rest <= _CHARGE | _DISCHARGE else 0
    return 1 if is_the_battery_s and not rest & (_CURRENT | _VOLTAGE | _TIME) else 0


def _soc_rank(named: set[str], quantity: str) -> int:
    """A plain name beats one with unknown words."""
    if named & _OTHER_SOC or quantity not in ("", "other"):
        return 0
    rest = named - _NEUTRAL - {"bms"}
    if named & _SOC or ({"state", "charge"} <= named and "of" in named):
        return 2 if rest <= _SOC | {"state", "of", "charge"} else 1
    is_level = rest == {"level"} or (quantity and rest <= {"capacity", "remaining", "charge"})
    return int(bool(is_level and (named & _BATTERY or "remaining" in named)))


def _rank(named: set[str], names: frozenset[str], letters: set[str], quantity: str) -> int:
    """A plain name beats one with unknown words, which beats a unit alone."""
    bonus = bool(named & _BATTERY)
    if not named - names - letters - _NEUTRAL and (quantity or named & (names | letters)):
        return 6 + bonus
    if named & names:
        return 4 + bonus
    return 2 if quantity else 0

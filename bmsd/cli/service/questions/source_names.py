"""The sources that `bmsd init` offers, under the names that people use."""

import re
from typing import NamedTuple

from bmsd.errors import UserError
from bmsd.settings import suggest

ANY_BMS = "auto"


class Offer(NamedTuple):
    name: str
    about: str
    other_names: tuple[str, ...] = ()
    preset: str | None = None
    """Of the `mqtt` source."""

    @property
    def driver(self) -> str:
        return "mqtt" if self.preset else self.name


OFFERS = (
    Offer("vedirect", "Victron SmartShunt or BMV", ("victron", "smartshunt", "bmv")),
    Offer("jk", "JK (Jikong) BMS, on its UART socket", ("jikong",)),
    Offer("jk-pb", "JK PB (inverter) BMS, on RS485", ("jk-inverter",)),
    Offer("jbd", "JBD, Xiaoxiang or Overkill BMS", ("xiaoxiang", "overkill", "jiabaida", "llt")),
    Offer("daly", "Daly BMS"),
    Offer("seplos", "Seplos BMS, version 2"),
    Offer("pace", "Pace BMS, as in many rack batteries"),
    Offer("pylontech", "Pylontech module, on RS485", ("pylon",)),
    Offer(ANY_BMS, "any of those on a cable: bmsd finds out which", ("bms", "unknown")),
    Offer("bluetooth", "a BMS over Bluetooth", ("ble",)),
    Offer(
        "home-assistant",
        "Home Assistant: ESPHome, or an inverter's integration",
        ("ha", "hass", "esphome"),
    ),
    Offer("esphome-jk", "ESPHome's JK component, over MQTT", ("esphome-mqtt",), "esphome-jk"),
    Offer("batmon", "batmon-ha, over MQTT", ("batmon-ha",), "batmon"),
    Offer("venus", "Victron GX (Cerbo, Venus OS), over MQTT", ("gx", "cerbo", "venus-os"), "venus"),
    Offer("mqtt", "any other MQTT topics"),
    Offer("can", "CAN: an IVT-S, or a battery that talks to its inverter", ("canbus",)),
    Offer("ina226", "INA226 on the Pi's I2C pins"),
    Offer("ina228", "INA228 on the Pi's I2C pins"),
    Offer("serial", "a microcontroller that prints lines", ("arduino",)),
    Offer("replay", "a recorded log", ("log",)),
    Offer("simulator", "no hardware"),
)
_BY_NAME = {name: offer for offer in OFFERS for name in (offer.name, *offer.other_names)}


def listing() -> str:
    return "\n".join(f"  {offer.name:<16}{offer.about}" for offer in OFFERS)


def find_offer(answer: str) -> Offer:
    """`JK-BMS`, `Overkill Solar` and `Victron BMV-712` are all understood."""
    by_letters = {_letters(name): offer for name, offer in _BY_NAME.items()}
    if offer := by_letters.get(_letters(answer)):
        return offer
    words = re.findall(r"[a-z]+\d*", answer.lower())
    # The longest run of words, and then the last: the product follows its maker.
    for length in range(len(words), 0, -1):
        for at in range(len(words) - length, -1, -1):
            run = "".join(words[at : at + length])
            offer = by_letters.get(run) or by_letters.get(re.sub(r"(bms|\d+)$", "", run))
            if offer and offer.name != ANY_BMS:
                return offer
    close = suggest(answer.lower(), _BY_NAME)
    remedy = close if close.startswith("did") else suggest("", (offer.name for offer in OFFERS))
    raise UserError(f"{answer!r} is not on offer; {remedy}")


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())
